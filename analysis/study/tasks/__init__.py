"""The six downstream tasks."""
