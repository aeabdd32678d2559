"""Measurements on the model: what is left of each edit, and how far other facts moved."""
