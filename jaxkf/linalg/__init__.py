"""Dense algebra for one member."""
