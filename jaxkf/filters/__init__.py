"""The mathematics of filtering and smoothing, each for one model and one series."""
