"""Forward passes: the plain one through hooks, and the fast one that shares work between rows."""
