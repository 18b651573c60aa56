"""Running the steps through ``pm.sample``: choice of step, storage of paths, checks and comparisons."""
