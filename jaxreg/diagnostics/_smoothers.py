"""Influence on smoothers."""

__all__: list[str] = []
