"""One file for each reversal method. Its `run` gives the patch and the history of its steps."""
