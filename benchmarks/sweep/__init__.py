"""Look for options that give wrong figures together, with no warning: ``python -m benchmarks.sweep --help``.

Each numbered set draws options at random. Each of its replicates draws a finite population that suits them, samples
it, fits the model, and scores all that the fit offers against the population's own figures.

| file | job |
|---|---|
| `options.py` | draws a set of options |
| `population.py`, `sampling.py` | draw the population and its sample |
| `models.py` | states the model as a user would |
| `questions.py` | asks the fit for its figures, and scores them |
| `evidence.py` | tests the scores against Monte Carlo error |
| `trial.py` | screens one set, and confirms a suspect on fresh replicates |
"""
