"""The solvers: tridiagonal, banded, and the Kalman filter."""
