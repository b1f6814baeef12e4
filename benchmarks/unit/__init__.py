"""Studies of the unit-level models."""
