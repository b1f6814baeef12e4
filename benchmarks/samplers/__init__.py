"""Whether the engines and samplers draw from the right posterior."""
