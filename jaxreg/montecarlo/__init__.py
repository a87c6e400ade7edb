"""Batches, simulations and refits."""

__all__: list[str] = []
