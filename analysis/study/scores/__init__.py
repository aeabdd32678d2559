"""What a cell measures: a file for each kind of method, and `answers.py` for the model's answers."""
