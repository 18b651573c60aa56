"""Factor stochastic volatility, with the factors integrated out."""
