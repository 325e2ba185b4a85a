"""Riccati and Lyapunov solvers with their derivatives."""
