"""How the data see the true values. No observation knows the effects.

A cell is one outcome in one area and period. It has a direct estimate y, a true value θ, and a linear predictor
η = link(θ). The engines work on the scaled predictor, (η − centre) / scale: see `scaled.py`.
"""
