"""The local problem, which needs keys but no pass through the model: what to take away, and what to hold still."""
