"""Measurements. Each module prints its tables, and with --write puts them into the docs."""
