"""Targets and updates on plain arrays and compiled functions. Nothing here imports PyMC."""
