"""The engines for models of units: any family of outcome, with any effects."""
