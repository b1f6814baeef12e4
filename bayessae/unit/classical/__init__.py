"""Frequentist estimators for area effects alone, each as its paper has it."""
