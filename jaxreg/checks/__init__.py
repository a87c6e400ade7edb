"""Tests of a fit's assumptions."""

__all__: list[str] = []
