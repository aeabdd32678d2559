"""Users' text files and tables, however they were saved."""
