"""Every private name of another package that this one uses.

``tests/test_internals.py`` fails, by name, when one of them moves.
"""
