"""The engines that compute posteriors, and the choice between them."""
