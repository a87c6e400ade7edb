"""Least squares with the effects of factors absorbed."""
