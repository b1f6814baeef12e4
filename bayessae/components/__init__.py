"""Latent variables given which a unit-level model is a weighted normal mixed model. Any of them stack."""
