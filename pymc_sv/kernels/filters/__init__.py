"""Filters at fixed parameters: by quadrature, and by particles."""
