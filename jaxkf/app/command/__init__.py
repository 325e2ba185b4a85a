"""The `jaxkf` command."""
