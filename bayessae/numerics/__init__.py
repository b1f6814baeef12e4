"""Array functions. Nothing here knows pandas or a model."""
