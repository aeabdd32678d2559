"""Whether a repair holds when someone tries to bring the edit back."""
