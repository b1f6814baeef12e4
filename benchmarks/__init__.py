"""Studies too long for the tests. Run one from the repository's root: ``python -m benchmarks.FOLDER.FILE STUDY``."""
