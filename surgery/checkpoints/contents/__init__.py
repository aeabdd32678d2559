"""What a folder holds beside its tensors, as its own files state it."""
