"""A unit-level model in PyMC, with any effects, family and components.

``data`` maps names to the model's data containers, and ``values`` to its scaled parameters. Users see these names, and
some keep an older sense of "unit": the data "unit" is an outcome's scale, "squared_units" takes the parameters to the
user's units, and the variable "scaled_units" is the random effects u. The parameter "unit" is the unit variance σ².
"""
