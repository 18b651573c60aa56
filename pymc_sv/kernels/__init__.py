"""Numba kernels on plain arrays. Nothing here imports PyMC, and no sampling kernel allocates."""
