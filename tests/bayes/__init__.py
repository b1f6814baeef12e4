"""Compiling and running NUTS."""
