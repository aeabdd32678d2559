"""`Fact` and its readers. No torch."""
