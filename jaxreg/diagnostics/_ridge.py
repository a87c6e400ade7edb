"""Influence on ridge fits."""

__all__: list[str] = []
