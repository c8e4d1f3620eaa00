"""The runtime in one process, on one SQLite file."""
