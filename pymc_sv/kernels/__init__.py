"""Numba kernels on plain arrays. Nothing here imports PyMC, and nothing allocates per sweep."""
