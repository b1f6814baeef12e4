"""The area-level model for proportions."""
