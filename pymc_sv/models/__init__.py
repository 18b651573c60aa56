"""Ready-made models, and simulation from them."""
