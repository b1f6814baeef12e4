"""The command line, and analysis files."""
