"""The Hamilton-Jacobi-Bellman equation."""
