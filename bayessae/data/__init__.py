"""Tables in: reading, area keys and formulas."""
