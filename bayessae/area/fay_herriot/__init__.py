"""The Fay-Herriot model, y_i ~ N(θ_i, D_i) and θ_i ~ N(x_i'β, A), fitted without drawing.

The notation is that of Erciulescu, Franco and Lahiri, "Use of Administrative Records in Small Area Estimation". There
are m sampled areas and p coefficients, V = diag(A + D_i), and B_i = D_i / (A + D_i) is the shrinkage. An area without
a sample has 1 / D_i = 0, so B_i = 1. Everything is on the scaled outcome unless it says otherwise.
"""
