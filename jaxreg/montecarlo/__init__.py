"""Batches, simulations and refits of any function; this layer knows no model."""

from jaxreg.montecarlo.checkpoint._store import CheckpointError
from jaxreg.montecarlo.engine._batch import batch
from jaxreg.montecarlo.engine._summary import MonteCarloSummary, summarize
from jaxreg.montecarlo.resampling._interval import BootstrapInterval, bootstrap_interval
from jaxreg.montecarlo.resampling._refits import bootstrap, kfold, loo
from jaxreg.montecarlo.studies._grid import simulate_grid
from jaxreg.montecarlo.studies._load import load_checkpoint
from jaxreg.montecarlo.studies._on_host import on_host
from jaxreg.montecarlo.studies._performance import Performance, performance
from jaxreg.montecarlo.studies._performance_grid import performance_grid
from jaxreg.montecarlo.studies._sample_size import SampleSize, sample_size
from jaxreg.montecarlo.studies._simulate import replay, simulate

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
    "on_host",
    "performance",
    "performance_grid",
    "replay",
    "sample_size",
    "simulate",
    "simulate_grid",
    "summarize",
]
