"""Area-level models whose effects are correlated over space, time, outcomes or levels. They share one core."""
