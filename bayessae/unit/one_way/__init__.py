"""Hierarchical Bayes for area effects and normal errors alone, from sufficient statistics.

The model is that of Battese, Harter and Fuller (1988): y_ij = x_ij'β + v_i + e_ij, for unit j of area i. Throughout,
v_i ~ N(0, A) and e_ij ~ N(0, σ² / w_ij), on the scale of the scaled outcome. An area's sample has the size n = Σ w, and
the weighted means x̄ and ȳ. Its shrinkage is B = σ² / (σ² + n A), which is 1 − γ in that paper.
"""
