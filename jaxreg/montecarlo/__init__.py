"""Batches, simulations and refits of any function; this layer knows no model."""

from jaxreg.montecarlo._batch import batch
from jaxreg.montecarlo._checkpoint import load_checkpoint
from jaxreg.montecarlo._grid import performance_grid, simulate_grid
from jaxreg.montecarlo._interval import BootstrapInterval, bootstrap_interval
from jaxreg.montecarlo._performance import Performance, performance
from jaxreg.montecarlo._refits import bootstrap, kfold, loo
from jaxreg.montecarlo._sample_size import SampleSize, sample_size
from jaxreg.montecarlo._simulate import simulate
from jaxreg.montecarlo._store import CheckpointError
from jaxreg.montecarlo._summary import MonteCarloSummary, summarize

__all__ = [
    "BootstrapInterval",
    "CheckpointError",
    "MonteCarloSummary",
    "Performance",
    "SampleSize",
    "batch",
    "bootstrap",
    "bootstrap_interval",
    "kfold",
    "load_checkpoint",
    "loo",
    "performance",
    "performance_grid",
    "sample_size",
    "simulate",
    "simulate_grid",
    "summarize",
]
