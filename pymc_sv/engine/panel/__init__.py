"""Many first-order paths at once, as the series of one target."""
