"""Smoothers and partially linear models."""

__all__: list[str] = []
