"""Frequentist estimators for area effects alone, with one paper's estimator in each file.

All fit the nested error model y_ij = x_ij'β + u_i + e_ij, for unit j of area i, on the scaled data of `Units`. They
predict an area's mean by s_i + X_i'β̂ + r_i û_i, and their docstrings share these symbols:

    A, σ²   variances    (2,)            the area variance var(u_i), and the unit variance
    k_ij    multiplier   (units,)        var(e_ij) / σ²
    s_i     known        (areas,)        Σ_j y_ij / N_i, the sample's part of the area's mean
    r_i     rest         (areas,)        1 − n_i / N_i, the unsampled share of the area
    X_i     rest_x       (areas, terms)  r_i times the mean of x over the unsampled units
    ν_i     noise        (areas,)        the unsampled units' errors add the variance ν_i σ² to the area's mean
    B_i     shrinkage    (areas,)        the share of u_i that its predictor misses, which is 1 without a sample

In a shape, "units" are the n sampled ones.
"""
