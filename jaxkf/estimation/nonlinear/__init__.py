"""Filters for nonlinear models: each step is linearized, and then taken as a linear model's."""
