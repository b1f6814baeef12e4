"""Hierarchical Bayes for area effects and normal errors alone, from sufficient statistics."""
