"""Fits of a unit-level model with any effects, family and components."""
