"""What a filter or a simulation needs of a model. Each kind of model makes its own system."""
