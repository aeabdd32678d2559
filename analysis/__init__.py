"""Studies, and analyses of where edits live."""
