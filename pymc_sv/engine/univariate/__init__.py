"""One path: its target as the model gives it, its start, and the moves that call the model."""
