"""Design-based estimates from survey records."""
