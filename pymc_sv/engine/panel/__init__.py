"""Many first-order paths at once, as the lanes of one target."""
