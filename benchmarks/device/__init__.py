"""Check and time the two back ends on whatever device JAX finds: `python -m benchmarks.device`."""
