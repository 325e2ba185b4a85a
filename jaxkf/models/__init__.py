"""What a system is: model types, validation, builders and discretization."""
