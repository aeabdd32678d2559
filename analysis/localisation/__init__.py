"""Where in the model an edit sits: in which layers, tokens and singular components."""
