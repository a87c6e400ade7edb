"""The simulated envelope of a half-normal plot."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from jaxreg._base import (
    Array,
    Data,
    Result,
    Scalar,
    Status,
    Vector,
    flag,
    is_eager,
    nan_if_failed,
    static,
)
from jaxreg._inputs import as_count, as_key, as_setting, method
from jaxreg._model import Fit
from jaxreg._numerics import divide, nan_unless
from jaxreg._numerics.distributions import normal_ppf
from jaxreg._runtime import kernel
from jaxreg._runtime.sharding import on_any_mesh
from jaxreg.generalized._fit import GeneralizedFit
from jaxreg.montecarlo.internal import as_options, run_study


class ResidualEnvelope(Result):
    """The result of ``residual_envelope``. Entries go by rank, and end in NaN for unused rows.

    Attributes:
        observed: ``(n,)`` the sizes of the residuals, from the least to the largest.
        rows: ``(n,)`` the row of each; -1 at the end.
        expected: ``(n,)`` the half-normal quantiles.
        low, median, high: ``(n,)`` the simulated limits and middle of each rank, by itself.
        pvalue: the chance that clean data stray as far from the middle, over all ranks together.
        failed: replicates whose fit was flagged, and which were left out.
        level, replicates: as passed.

    >>> fit = jaxreg.glm([1, 2, 3, 4, 5], [0, 2, 1, 4, 7], "poisson")
    >>> jaxreg.residual_envelope(fit, jax.random.key(0)).high.shape
    (5,)
    """

    shown_fields = ("pvalue", "level", "replicates", "failed")
    paddable = False

    observed: Float[Array, " n"]
    rows: Int[Array, " n"]
    expected: Float[Array, " n"]
    low: Float[Array, " n"]
    median: Float[Array, " n"]
    high: Float[Array, " n"]
    pvalue: Scalar
    failed: Scalar
    level: Scalar
    status: Scalar
    replicates: int = static()

    def explain(self, flag: Status) -> str | None:
        if flag is Status.DEGENERATE:
            return f"{self.failed} of {self.replicates} replicates failed, which leaves too few"
        return None


@method
def residual_envelope(
    fit: Fit,
    key: Array,
    *,
    replicates: int = 199,
    level: Data = 0.95,
    chunk_size: int | None = None,
    max_memory: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> ResidualEnvelope:
    """Set the ordered sizes of a fit's residuals beside those of refits to clean data.

    The residuals are deviance residuals over the scale, or for a fit that is no generalised linear
    model its ``standardized_residuals``. ``jaxreg.plot.half_normal`` draws the result. See
    Atkinson (1981).

    Args:
        fit: a regression fit that has such residuals, and can draw a response.
        key: a random key.
        replicates: how many clean data sets to draw.
        level: the chance that each rank of clean data, by itself, lies within the limits.
        chunk_size, max_memory, mesh, progress: as for ``batch``.

    >>> fit = jaxreg.glm(np.arange(8), [0, 19, 1, 30, 2, 0, 41, 3], "poisson")
    >>> print(jaxreg.residual_envelope(fit, jax.random.key(0)).pvalue < 0.05)
    True
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"residual_envelope takes a regression fit; got a {type(fit).__name__}.")
    options, count = (
        as_options(chunk_size, max_memory, mesh, progress),
        as_count("replicates", replicates),
    )
    level = as_setting("level", level, fit.weights.dtype, above=0, below=1)
    if is_eager() and count < (needed := int(np.ceil(2 / (1 - float(level)) - 1e-4)) - 1):
        raise ValueError(f"replicates must be at least {needed} for limits at level {level:g}.")

    def simulate(key: Array, fit: Fit) -> dict[str, Array]:
        settings: dict[str, Any] = {"reduce": False, "options": options, "checkpoint": None}
        return run_study(_replicate, key, count, {"fit": fit}, **settings, owner=_replicate)

    # A solver that batches in its own way must find the mesh that it was traced under.
    direct = is_eager() or mesh is not None
    found = simulate(as_key(key), fit) if direct else on_any_mesh(simulate, as_key(key), fit)
    return _compare(fit, found["sizes"], found["status"], level)


def _sizes(fit: Any) -> Vector:
    if isinstance(fit, GeneralizedFit):
        used = fit.weights > 0
        sizes = jnp.abs(jnp.where(used, fit.deviance_residuals, 0))
        return nan_unless(used, divide(sizes, fit.scale, jnp.nan))
    if (residuals := fit.standardized_residuals()) is None or residuals.ndim != 1:
        raise TypeError(f"A {type(fit).__name__} has no single residual for each row to compare.")
    return jnp.abs(residuals)


def _replicate(key: Array, fit: Fit) -> dict[str, Array]:
    refit = fit.fit_to(fit.draw(key), fit.weights)
    return {"sizes": jnp.sort(_sizes(refit)), "status": refit.status & ~fit.status}


@kernel()
def _compare(fit: Fit, simulated: Array, statuses: Array, level: Scalar) -> ResidualEnvelope:
    sizes, usable = _sizes(fit), statuses == 0
    order, count = jnp.argsort(sizes), jnp.sum(usable, dtype=jnp.int32)
    observed, n = sizes[order], jnp.sum(fit.weights > 0, dtype=level.dtype)
    ranks = jnp.arange(1, len(sizes) + 1, dtype=level.dtype)
    present = ranks <= n
    ordered = jnp.sort(jnp.where(usable[:, None] & present[None], simulated, jnp.inf), axis=0)
    # The nudge keeps a product such as 0.025 * 200 from rounding to just below a whole number.
    outside = jnp.floor((1 - level) / 2 * (count + 1) * (1 + 1e-5)).astype(jnp.int32)
    low, median, high = (
        nan_unless(present & (outside > 0), ordered[place])
        for place in (outside - 1, count // 2, count - outside)
    )

    # The data count as one more replicate, so that all are treated alike.
    counted = jnp.append(usable, True)[:, None] & present[None]
    curves, total = (
        jnp.where(counted, jnp.vstack([simulated, observed[None]]), 0),
        count.astype(level.dtype) + 1,
    )
    squares = jnp.where(counted, curves - jnp.sum(curves, axis=0, keepdims=True) / total, 0) ** 2
    distances = jnp.sum(divide(squares, jnp.sum(squares, axis=0, keepdims=True)), axis=1)
    as_far = jnp.sum(usable & (distances[:-1] >= distances[-1] * (1 - 1e-6)), dtype=level.dtype)
    result = ResidualEnvelope(
        observed=observed,
        rows=jnp.where(present, order, -1).astype(jnp.int32),
        expected=nan_unless(
            present, normal_ppf(jnp.where(present, (ranks + n - 0.125) / (2 * n + 0.5), 0.5))
        ),
        low=low,
        median=median,
        high=high,
        pvalue=nan_unless(jnp.isfinite(distances[-1]), (1 + as_far) / total),
        failed=len(usable) - count,
        level=level,
        status=fit.status | flag(jnp.isnan(level), Status.INVALID_INPUT),
        replicates=len(usable),
    )
    return nan_if_failed(result, outcome=flag(outside <= 0, Status.DEGENERATE))
