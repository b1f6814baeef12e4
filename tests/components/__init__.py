"""The components of unit-level models."""
