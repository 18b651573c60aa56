"""The laws of paths and of returns, and the targets that they make up."""
