"""The Fay-Herriot model with covariates measured with error."""
