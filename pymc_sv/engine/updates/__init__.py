"""The moves that steps are made of: path updates, parameter updates and auxiliary draws."""
