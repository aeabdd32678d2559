"""Which tensors differ from the base's, and what kind of change each holds."""
