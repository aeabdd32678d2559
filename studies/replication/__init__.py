"""The paper's experiments at the size that a CPU can run, for docs/paper.md."""
