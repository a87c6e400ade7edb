"""Diagnostics for groups of rows that mask each other."""

__all__: list[str] = []
