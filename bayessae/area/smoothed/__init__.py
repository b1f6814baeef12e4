"""The Fay-Herriot model with estimated sampling variances."""
