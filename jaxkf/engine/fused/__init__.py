"""The back end that compiles a whole member function, loops and all, to one kernel."""
