"""Tables, keys, formulas and neighbours, as users give them."""
