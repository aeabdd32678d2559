"""The file formats that hold facts and names, read into plain records."""
