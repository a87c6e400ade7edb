"""Loss functions for M-estimation, each with its score and its weight."""

from jaxreg.losses._convex import L1L2, Absolute, Huber, Lp, Squared
from jaxreg.losses._loss import Loss
from jaxreg.losses._redescending import Andrews, Bisquare, Hampel

__all__ = [
    "L1L2",
    "Absolute",
    "Andrews",
    "Bisquare",
    "Hampel",
    "Huber",
    "Loss",
    "Lp",
    "Squared",
]
