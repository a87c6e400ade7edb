"""Seeded simulations, grids of scenarios, and their measures."""
