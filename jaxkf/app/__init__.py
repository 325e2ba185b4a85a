"""Tables, model files, plots and the command line."""
