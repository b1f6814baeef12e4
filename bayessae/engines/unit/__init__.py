"""The engines for unit-level models: any family of outcome, with any effects.

Notation, throughout. A row of the design has the scaled linear predictor η = x'β + z'u + c. Here β holds the ``dense``
coefficients (the regression's, then any dense effects), u the sparse ``random_effects``, and c is the effect of the
row's cluster. A, σ_c² and σ² are the scaled area, cluster and unit variances. N(m, v) has the variance v.

A *part* is one linear predictor with its records. A *case* is one value of the parameters in a batch. An axis of
"areas" runs over the pairs of area and period, if the model has periods.
"""
