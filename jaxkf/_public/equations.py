"""Public names: equations."""

__all__: list[str] = []
