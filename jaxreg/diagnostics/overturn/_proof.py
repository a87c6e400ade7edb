"""Which bounds prove, for each kind of fit, that small sets cannot overturn a conclusion."""

import functools
from typing import Any

import jax.numpy as jnp

from jaxreg._base import Clusters, Scalar
from jaxreg.diagnostics.overturn._bound import Norms, Scaled, first_open, keeps_sign
from jaxreg.diagnostics.overturn._goal import Goal, reading
from jaxreg.diagnostics.overturn._verdict_bound import has_proof, keeps_verdict
from jaxreg.linear import OLSFit


@functools.singledispatch
def lower_bound(fit: Any, column: Scalar, goal: Goal, clusters: Clusters | None) -> Scalar:
    """Return the least number of rows, or clusters, that no bound rules out."""
    return jnp.int32(1)


@lower_bound.register
def _(fit: OLSFit, column: Scalar, goal: Goal, clusters: Clusters | None) -> Scalar:
    tested = goal.change != "sign" and clusters is None and has_proof(fit)
    if goal.change == "significance" and not tested:
        return jnp.int32(1)
    rows = Scaled.of(fit, column)
    norms = Norms.of(rows, clusters)
    # To be significant with the other sign, the estimate must change its sign.
    ruled_out = keeps_sign(rows, norms, clusters) & (goal.change != "significance")
    if tested:
        ruled_out |= keeps_verdict(fit, rows, norms, goal, reading(fit, column)[2])
    return first_open(ruled_out)
