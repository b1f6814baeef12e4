"""What holds of every model, and of every combination of parts and options."""
