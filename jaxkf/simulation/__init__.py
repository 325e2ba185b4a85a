"""Sampling, stochastic differential equations and Monte Carlo studies."""
