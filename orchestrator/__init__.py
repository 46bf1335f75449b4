"""Battery aging campaigns, run for months unattended."""
