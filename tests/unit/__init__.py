"""The unit-level models of means."""
