"""How the data see the true values. No observation knows the effects."""
