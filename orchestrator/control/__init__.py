"""One channel's control loop: its clock, switching, commits and operator commands."""
