"""The moves, each one function over a target's operations."""
