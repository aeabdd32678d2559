"""Every measured figure in the docs but the timings: `make results` runs these configs and writes the tables."""
