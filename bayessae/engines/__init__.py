"""Inference for any observation with any effects."""
