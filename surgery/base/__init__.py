"""Errors, files and progress: what every other room needs. No torch."""
