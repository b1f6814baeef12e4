"""The Gibbs sampler of every model with components. It compiles nothing."""
