"""Files in, and example data."""
