"""Poverty maps."""
