"""Reading arguments, and reporting failure and progress."""
