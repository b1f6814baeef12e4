"""The area-level models."""
