"""Every measured figure in the docs but the timings: `make results` runs the cells and writes the tables."""
