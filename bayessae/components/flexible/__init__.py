"""Errors of any shape, with spreads that differ by area: errors="flexible"."""
