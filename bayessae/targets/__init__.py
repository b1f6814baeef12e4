"""What is estimated, given the linear predictor."""
