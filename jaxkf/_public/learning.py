"""Public names: learning."""

__all__: list[str] = []
