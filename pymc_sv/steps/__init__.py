"""Step methods. Each is a thin list of updates run against one reading of the model graph."""
