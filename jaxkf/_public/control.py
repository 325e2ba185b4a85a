"""Public names: control."""

__all__: list[str] = []
