"""Poverty and inequality indicators, predicted for every household of a census."""
