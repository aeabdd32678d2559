"""Studies: grids of edits and reversals, from a config file."""
