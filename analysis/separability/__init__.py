"""Whether one edit can be undone without touching another."""
