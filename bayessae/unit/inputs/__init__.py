"""From a unit-level model's tables to validated arrays."""
