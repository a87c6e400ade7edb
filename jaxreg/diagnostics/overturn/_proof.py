"""Which bounds prove, for each kind of fit, that small sets cannot overturn a conclusion."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxreg._base import Clusters, Mask, Scalar, Status, Vector, has
from jaxreg._numerics import safe_sqrt
from jaxreg._numerics.branching import only_if
from jaxreg.diagnostics.overturn import _ohare
from jaxreg.diagnostics.overturn._bound import MOST_SIZES, Norms, Scaled, first_open, keeps_sign
from jaxreg.diagnostics.overturn._goal import Goal, reading
from jaxreg.diagnostics.overturn._verdict_bound import has_proof, keeps_verdict
from jaxreg.linear import AbsorbedFit, IVFit, OLSFit
from jaxreg.linear.internal import expanded, is_nested, on_instruments, singletons

_MOST_DUMMIES, _MOST_ENTRIES = 512, 2**26
"""The limits on the dummies of factors that a bound does not centre out, and on those times n."""


@functools.singledispatch
def lower_bound(
    fit: Any, column: Scalar, goal: Goal, clusters: Clusters | None, sizes: int = MOST_SIZES
) -> Scalar:
    """Return the least number of rows, or clusters, that no bound rules out.

    Only sets of up to ``sizes`` get the costly bounds, which look at pairs of rows.
    """
    return jnp.int32(1)


@lower_bound.register
def _(
    fit: OLSFit, column: Scalar, goal: Goal, clusters: Clusters | None, sizes: int = MOST_SIZES
) -> Scalar:
    tested = goal.change != "sign" and clusters is None and has_proof(fit)
    if goal.change == "significance" and not tested:
        return jnp.int32(1)
    rows = Scaled.of(fit, column)
    norms = Norms.of(rows, clusters, sizes)
    # To be significant with the other sign, the estimate must change its sign.
    ruled_out = keeps_sign(rows, norms, clusters) & (goal.change != "significance")
    if tested:
        ruled_out |= keeps_verdict(fit, rows, norms, goal, reading(fit, column)[2])
    return first_open(ruled_out)


@lower_bound.register
def _(
    fit: AbsorbedFit, column: Scalar, goal: Goal, clusters: Clusters | None, sizes: int = MOST_SIZES
) -> Scalar:
    """Take the best of OHARE on each factor, and of ACRE with dummies for all."""
    if goal.change == "significance":
        return jnp.int32(1)
    slopes, whole, counts = fit.slopes(), Scaled.of(fit, column), fit.factors().counts
    factors, used = fit.factors().split(), slopes.w > 0
    # Singletons have no effect on the slopes in any subset, and their dummies would stall a bound.
    w = jnp.where(singletons(factors, used), 0, slopes.w)
    rank = fit.rank - jnp.sum(used & (w == 0), dtype=jnp.int32)

    def centred_on(places: tuple[int, ...]) -> Mask:
        basis = expanded(slopes._replace(w=w), places).basis
        rows = whole._replace(u=safe_sqrt(w)[:, None] * basis.u)
        norms, found = Norms.of(rows, clusters, sizes), basis.rank
        ruled_out = keeps_sign(rows, norms, clusters)
        for factor in (factors[j] for j in places):
            found += jnp.sum(factor.sizes(w) > 0, dtype=jnp.int32)
            if clusters is None:
                ruled_out = _ohare.keeps_sign(rows, norms, factor, w, sizes)
            else:
                # Levels that leave whole move no other level's mean.
                ruled_out &= is_nested(factor, clusters, w > 0)
        return ruled_out & (found == rank) & ~has(basis.status, Status.ILL_CONDITIONED)

    ruled_out = jnp.zeros(len(w) if clusters is None else clusters.count, bool)
    by_size = sorted(range(len(counts)), key=lambda j: -counts[j])
    for places in [*((j,) for j in by_size), ()]:
        others = [factor for j, factor in enumerate(factors) if j not in places]
        if sum(factor.count for factor in others) > min(_MOST_DUMMIES, _MOST_ENTRIES // len(w)):
            continue
        # No bound passes the size of a level that has a dummy.
        held = jnp.concatenate([jnp.full(1, len(w), jnp.int32), *(one.sizes(w) for one in others)])
        worthwhile = first_open(ruled_out) < jnp.min(held, where=held > 0, initial=len(w))
        ruled_out |= only_if(worthwhile, functools.partial(centred_on, places), ruled_out)
    return first_open(ruled_out)


@lower_bound.register
def _(
    fit: IVFit, column: Scalar, goal: Goal, clusters: Clusters | None, sizes: int = MOST_SIZES
) -> Scalar:
    """Bound both of the least-squares coefficients whose ratio one instrument's estimate is."""
    if goal.change == "significance" or fit.instruments.shape[1] > 1:
        return jnp.int32(1)
    last, sign = jnp.int32(len(fit.coef) - 1), goal._replace(change="sign", quantiles=None)

    def bound(response: Vector) -> Scalar:
        return lower_bound(on_instruments(fit, response, None), last, sign, clusters, sizes)

    responses = jnp.stack([fit.y, fit.X[:, -1]])
    return only_if(column == last, lambda: jnp.min(lax.map(bound, responses)), jnp.int32(1))
