"""From models to decisions."""
