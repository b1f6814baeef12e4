"""Frequentist unit-level estimators that resist outliers.

Unless a file names another paper, equation numbers are those of the preprint of Chambers, Chandra, Salvati and
Tzavidis, "Outlier Robust Small Area Estimation". ψ is Huber's function, which clips at ± ``constant``. φ is the wider
one of a bias correction, which clips at ± ``correction``. The other symbols are those of `bayessae.unit.classical`.
"""
