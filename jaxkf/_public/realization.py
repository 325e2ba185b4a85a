"""Public names: realization."""

__all__: list[str] = []
