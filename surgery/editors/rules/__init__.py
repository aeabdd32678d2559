"""One file for each editor. Its `run` turns goals into weight changes."""
