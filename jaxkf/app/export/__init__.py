"""A filter or a controller as plain C, with its header, its test and its build files."""
