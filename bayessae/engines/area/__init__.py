"""The engines for area-level models, which work with covariances."""
