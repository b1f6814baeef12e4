"""The simulations, data and assertions that the tests share with each other and with the benchmarks."""
