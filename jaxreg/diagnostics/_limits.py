"""The textbook rules that turn influence measures into ``(low, high)`` limits."""

from typing import Any

import jax.numpy as jnp

from jaxreg._base import Scalar, Vector
from jaxreg._numerics import MAD_TO_SD, mad, median
from jaxreg._numerics.distributions import f_isf

_MADS = 4.5
"""About three standard deviations of a normal variable."""


def linear_limits(n: Scalar, p: Scalar, alpha: Any = 0.05) -> dict[str, tuple[Scalar, Scalar]]:
    """Return the limits of least squares on n rows, which other linear fits borrow.

    ``alpha`` is that of the Bonferroni limits on the studentised residuals.
    """
    df, below = n - p, jnp.full_like(n, -jnp.inf)
    outlier_f, cook = f_isf(
        jnp.stack([alpha / n, jnp.full_like(n, 0.5)]),
        jnp.stack([jnp.ones_like(p), p]),
        jnp.stack([df - 1, df]),
    )
    absolute = {
        "rstandard": jnp.sqrt(df * outlier_f / (df - 1 + outlier_f)),
        "rstudent": jnp.sqrt(outlier_f),
        "dfbetas": 2 / jnp.sqrt(n),
        "dffits": 2 * jnp.sqrt(p / n),
    }
    both = {name: (-limit, limit) for name, limit in absolute.items()}
    return {"leverage": (below, 2 * p / n), "cook": (below, cook), **both}


def smoother_limits(result: Any, cooks: tuple[str, ...]) -> dict[str, tuple[Scalar, Scalar]]:
    """Return the limits on leverage, on Cook distances and on Pena's measure."""
    below = jnp.full_like(result.edf, -jnp.inf)
    return {
        "leverage": (below, 2 * result.edf / result.rows.astype(below.dtype)),
        **{name: (below, mad_limits(getattr(result, name))[1]) for name in cooks},
        "pena": mad_limits(result.pena),
    }


def mad_limits(values: Vector, *, normal: bool = False) -> tuple[Scalar, Scalar]:
    """Return median -+ 4.5 MAD of the defined values; ``normal`` scales the MAD to an sd."""
    defined = ~jnp.isnan(values)
    center, margin = median(values, defined), _MADS * mad(values, defined)
    margin = margin * MAD_TO_SD if normal else margin
    return center - margin, center + margin


def jump(values: Vector) -> Scalar:
    """Return the middle of the first gap, above the median, across which sorted values double."""
    ordered = jnp.sort(values)
    below, above = ordered[:-1], ordered[1:]
    upper_half = 2 * jnp.arange(len(below)) >= jnp.sum(~jnp.isnan(values))
    jumps = upper_half & (above > 2 * below)
    return jnp.min(jnp.where(jumps, (below + above) / 2, jnp.inf), initial=jnp.inf)
