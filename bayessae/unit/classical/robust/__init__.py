"""Frequentist unit-level estimators that resist outliers."""
