"""The Fay-Herriot model."""
