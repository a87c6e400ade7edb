"""Printed tables."""

__all__: list[str] = []
