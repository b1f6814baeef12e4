"""Scores of fits on data that they did not see."""
