"""`make check`: a few small cells of every stage, measured anew and compared with their stored records."""
