"""A model of units in PyMC, with any effects, family and components."""
