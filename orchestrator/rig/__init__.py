"""The rig file and the drivers of its devices."""
