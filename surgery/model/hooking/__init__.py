"""Our hooks inside a model's own forward pass. `surgery.hooks` is their public face."""
