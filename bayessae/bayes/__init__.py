"""Priors, running NUTS, and assembling draws for ArviZ."""
