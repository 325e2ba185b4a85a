"""Public names: nonlinear."""

__all__: list[str] = []
