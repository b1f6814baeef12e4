"""The Fay-Herriot model with covariates measured with error.

The model is y_i ~ N(θ_i, D_i) and θ_i ~ N(x_i'β, A), but only a reading X_i ~ N(x_i, C_i) of the covariates is seen.
C_i is known, and zero for a covariate without error. So are the covariances c_i of X_i with y_i. The functional model
takes x_i as fixed and unknown. The structural one takes it as normal, around a regression on the error-free covariates.
"""
