"""Studies of the area-level models."""
