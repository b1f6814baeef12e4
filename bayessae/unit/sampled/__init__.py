"""Hierarchical Bayes where area effects cannot be integrated out: outliers, false links, an unknown variance power."""
