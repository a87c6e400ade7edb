"""Influence on M-estimates."""

__all__: list[str] = []
