"""Direct estimates."""
