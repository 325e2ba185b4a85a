"""Small-matrix algebra, batching and tiling. Knows nothing of filters."""
