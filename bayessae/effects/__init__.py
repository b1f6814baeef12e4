"""What an area shares with others, or has of its own, beyond the regression. No effect knows how data are seen."""
