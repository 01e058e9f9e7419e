"""State that a later run takes up again: saved spaces and checkpoints."""
