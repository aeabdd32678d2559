"""ROME, SimIE, MEMIT and AlphaEdit: one value search and four updates."""
