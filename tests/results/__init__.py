"""What a fit answers: checks, comparisons, aggregates and benchmarks."""
