"""From data to models: fitting, realization and residual checks."""
