"""Generalised least squares and systems of equations."""

__all__: list[str] = []
