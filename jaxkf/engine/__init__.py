"""Runs a function that is written for one member over a batch, and over devices."""
