"""What follows from a model alone: structure, moments and other representations."""
