"""Reports, plots and maps."""
