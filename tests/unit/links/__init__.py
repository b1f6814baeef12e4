"""Unit-level models of linked data."""
