"""Serially correlated errors with missing rows.

A mean shift for each missing response takes it out of the fit and leaves the periods adjacent,
which is exact generalised least squares on the others.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._base import Data, Status, flag
from jaxreg._inputs import with_intercept
from jaxreg._model import flat
from jaxreg._numerics import nan_unless
from jaxreg._numerics.masking import finite_rows
from jaxreg.systems._inputs import Equations
from jaxreg.systems._panel import Layout
from jaxreg.systems._sur_fit import SURFit


def count_gaps(observed: Data) -> tuple[int, ...]:
    """Count the periods that each equation misses."""
    if isinstance(observed, jax.core.Tracer):
        raise ValueError("Under serial correlation observed sets shapes, so it cannot be traced.")
    return tuple(np.sum(np.asarray(observed) == 0, axis=0).tolist())


def with_shifts(data: Equations, layout: Layout, gaps: tuple[int, ...]) -> tuple[Equations, Layout]:
    """Give each equation a column for each period that it misses."""
    assert data.observed is not None
    designs, seen = [], data.observed != 0
    for X, own, count in zip(data.designs, seen.T, gaps, strict=True):
        marks = ~own[:, None] & (jnp.cumsum(~own)[:, None] == 1 + jnp.arange(count)[None])
        designs.append(jnp.hstack([jnp.where(own[:, None], X, 0), marks.astype(X.dtype)]))
    widths = tuple(width + count for width, count in zip(layout.widths, gaps, strict=True))
    filled = Equations(tuple(designs), jnp.where(seen, data.Y, 0), data.weights, None, seen)
    return filled, dataclasses.replace(layout, widths=widths)


def own_places(layout: Layout, wide: Layout) -> np.ndarray:
    """Return the places of the equations' own coefficients among all."""
    starts = np.cumsum([0, *wide.widths[:-1]])
    return np.concatenate([s + np.arange(w) for s, w in zip(starts, layout.widths, strict=True)])


def without_shifts(fit: SURFit, data: Equations, layout: Layout, places: np.ndarray) -> SURFit:
    """Take the shifts out of a fit."""
    coef, stderr, aliased = (
        layout.split(flat(a)[places]) for a in (fit.coef, fit.stderr, fit.aliased)
    )
    parts = zip(data.designs, layout.intercepts, coef, strict=True)
    fitted = jnp.stack(
        [
            nan_unless(finite_rows(X), with_intercept(jnp.where(jnp.isfinite(X), X, 0), one) @ b)
            for X, one, b in parts
        ],
        axis=1,
    )
    # The shift of a period of weight 0 is aliased, which is no fault.
    spurious = flag(~jnp.any(flat(aliased)), Status.RANK_DEFICIENT)
    return fit._replace(
        coef=coef,
        stderr=stderr,
        aliased=aliased,
        cov=fit.cov[np.ix_(places, places)],
        fitted=fitted,
        residuals=data.Y - fitted,
        y=data.Y,
        observed=data.observed != 0,
        status=fit.status & ~spurious,
        _factor=fit._factor[places],
        _size=fit._size[places],
    )
