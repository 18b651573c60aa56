"""The ``pymc-sv`` command."""
