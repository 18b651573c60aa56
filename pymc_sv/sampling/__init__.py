"""Running steps through ``pm.sample``: their choice, storage of paths, checks and comparisons."""
