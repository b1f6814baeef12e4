"""The nested error model with area-level covariates that other surveys read with error."""
