"""High-breakdown estimators."""

__all__: list[str] = []
