"""From one way of holding a model to another."""
