"""Batches, simulations and refits of any function; this layer knows no model."""

from jaxreg.montecarlo._batch import batch
from jaxreg.montecarlo._checkpoint import load_checkpoint
from jaxreg.montecarlo._grid import simulate_grid
from jaxreg.montecarlo._refits import bootstrap, kfold, loo
from jaxreg.montecarlo._simulate import simulate
from jaxreg.montecarlo._store import CheckpointError
from jaxreg.montecarlo._summary import MonteCarloSummary, summarize

__all__ = [
    "CheckpointError",
    "MonteCarloSummary",
    "batch",
    "bootstrap",
    "kfold",
    "load_checkpoint",
    "loo",
    "simulate",
    "simulate_grid",
    "summarize",
]
