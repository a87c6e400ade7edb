"""Two-stage least squares, and its tests."""
