"""Simulated cut-offs and p-values that hold their level over the whole data set."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float

from jaxreg._base import (
    Array,
    Data,
    Result,
    Scalar,
    Status,
    flag,
    has,
    is_eager,
    nan_if_failed,
    per_row,
    static,
    with_labels,
)
from jaxreg._inputs import FIVE_PERCENT, as_alpha, as_count, as_key, method
from jaxreg._model import AdditiveErrors, Errors, Fit
from jaxreg._runtime import kernel
from jaxreg.diagnostics import _errors
from jaxreg.diagnostics._influence import Influence, Tail, measure
from jaxreg.montecarlo.internal import MOST_REPLICATES, as_options, run_study

_FAILED = Status.INVALID_INPUT | Status.NOT_CONVERGED | Status.SEPARATED
_RESIDUAL_MEASURES = ("rstudent", "rstandard")


class Calibration(Result):
    """The result of ``calibrate``; its dicts go by measure name.

    Attributes:
        cutoffs: the limit beyond which a row is flagged. It bounds the absolute value of a
            signed measure, and is a lower limit for one whose small values are extreme. A
            measure with two tails has ``(2,)`` limits, low and high, each at ``alpha / 2``.
        pvalues: ``(n,)`` chance that clean data hold any row this extreme; NaN where the
            measure is undefined.
        flags: ``(n,)`` masks of the rows with a p-value of at most ``alpha``.
        failed: replicates that gave no usable fit, as separated ones do, and were left out.
        level: ``alpha``, the chance that clean data show any flag, for each measure by itself.
        replicates: how many were run.
    """

    shown_fields = ("flags", "level", "replicates", "failed")
    paddable = False

    cutoffs: dict[str, Float[Array, "..."]]
    pvalues: dict[str, Float[Array, " n"]] = per_row()
    flags: dict[str, Bool[Array, " n"]] = per_row()
    failed: Scalar
    level: Scalar
    status: Scalar
    replicates: int = static()

    @property
    def alpha(self) -> Scalar:
        """The size of the test, which ``level`` holds too."""
        return self.level

    def explain(self, flag: Status) -> str | None:
        if flag is Status.NOT_CONVERGED and self.failed:
            return f"{self.failed} of {self.replicates} replicates failed and were left out"
        if flag is Status.DEGENERATE:
            return "some rows' measures are undefined, so their p-values are NaN"
        return None


@method
def calibrate(
    fit: Fit,
    key: Array,
    *,
    replicates: int = 1999,
    alpha: Data | None = None,
    level: Data = FIVE_PERCENT,
    exact: bool = False,
    one_step: bool = False,
    errors: Errors | None = None,
    chunk_size: int | None = None,
    max_memory: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Calibration:
    """Find by simulation which influence values clean data would rarely show anywhere.

    Each replicate draws responses from the fitted model, on the same design and
    weights, and keeps its most extreme row. A row's p-value is
    ``(1 + replicates at least as extreme) / (1 + replicates)``, doubled for a measure with two
    tails. For least squares the draws are conditional on the estimates, and with normal errors
    the test is exact; for other fits it is a parametric bootstrap at the fit's own tuning values.
    The level holds only for the assumed errors, so an eager call warns if the unflagged residuals
    contradict them. See Barnard (1963).

    Args:
        fit: any regression fit.
        key: a random key.
        replicates: how many clean data sets to draw.
        alpha: the chance that clean data show any flag.
        level: another name for ``alpha``.
        exact, one_step: as for ``influence``.
        errors: ``errors(key, n)`` draws the ``(n,)`` noise of one clean data set, for rows of
            weight 1; by default it is normal. Its size does not matter: the fit sets that.
        chunk_size, max_memory, mesh, progress: as for ``batch``.

    >>> fit = jaxreg.ols(*jaxreg.datasets.rent())
    >>> np.flatnonzero(jaxreg.calibrate(fit, jax.random.key(0)).flags["rstudent"])
    array([34])
    """
    options = as_options(chunk_size, max_memory, mesh, progress)
    replicates = as_count("replicates", replicates)
    if one_step and exact:
        raise ValueError("one_step=True excludes exact=True.")
    refits = None if one_step else bool(exact)
    observed = measure(fit, refits)
    alpha = as_alpha(alpha, level, fit.fitted.dtype)
    if is_eager() and (replicates + 1) * float(alpha) < 1 - 1e-6:
        needed = int(np.ceil(1 / float(alpha))) - 1
        raise ValueError(f"replicates must be at least {needed} to flag at level {alpha:g}.")
    key, draws, unit = as_key(key), None, None
    if errors is not None:
        draws = _errors.pilot(errors, jax.random.fold_in(key, MOST_REPLICATES), fit)
        unit = _errors.unit(draws, fit)

    def replicate(key: Array, fit: Fit, unit: Any, exact: bool | None) -> dict[str, Array]:
        noise = None if errors is None else lambda *args: errors(*args) / unit
        return _extremes(fit.fit_to_clean_data(key, noise), exact)

    # Only the user's errors can have been edited since the last call.
    owner = _extremes if errors is None else None
    scenario = {"fit": fit, "unit": unit, "exact": refits}
    found = run_study(
        replicate,
        key,
        replicates,
        scenario,
        reduce=False,
        options=options,
        checkpoint=None,
        owner=owner,
    )
    result = _compare(observed, found["extremes"], found["status"], alpha)
    if is_eager() and isinstance(fit, AdditiveErrors) and not int(result.status) & Status.EXACT_FIT:
        names = [name for name in _RESIDUAL_MEASURES if name in result.flags][:1] or result.flags
        flagged = np.any([result.flags[name] for name in names], axis=0)
        _errors.warn_if_contradicted(fit, observed.leverage, flagged, draws)  # type: ignore[attr-defined]
    return with_labels(result, observed.labels)


def _scores(values: Array, tail: Tail) -> Array:
    """Return ``(tails, n)`` scores, larger being more extreme; undefined ones are -inf."""
    sides = {
        "upper": [values],
        "lower": [-values],
        "absolute": [jnp.abs(values)],
        "both": [-values, values],
    }[tail]
    scores = jnp.stack(sides).reshape(len(sides), len(values), -1)
    return jnp.max(jnp.where(jnp.isnan(scores), -jnp.inf, scores), axis=2)


def _extremes(fit: Fit, exact: bool | None) -> dict[str, Array]:
    result = measure(fit, exact)
    scores = [_scores(getattr(result, name), tail) for name, tail in result.tails.items()]
    extremes = jnp.concatenate([jnp.max(score, axis=1) for score in scores])
    return {"extremes": extremes, "status": result.status}


@kernel()
def _compare(observed: Influence, extremes: Array, status: Array, alpha: Scalar) -> Calibration:
    usable = ~has(status, _FAILED)
    replicates, count = len(status), jnp.sum(usable, dtype=jnp.int32)
    tails = observed.tails
    scores = jnp.concatenate([_scores(getattr(observed, name), tails[name]) for name in tails])
    sides = np.array([2 if tail == "both" else 1 for tail in tails.values()])
    share = np.repeat(sides, sides).astype(alpha.dtype)

    # Failed replicates sort first, below every score.
    ordered = jnp.sort(jnp.where(usable[:, None], extremes, -jnp.inf).T, axis=1)
    as_extreme = replicates - jax.vmap(jnp.searchsorted)(ordered, scores)
    pvalues = share[:, None] * (1 + as_extreme).astype(alpha.dtype) / (1 + count)
    # The nudge keeps a product such as 0.05 * 2000 from rounding to just below a whole number.
    allowed = jnp.floor(alpha / share * (1 + count) * (1 + 1e-6)).astype(jnp.int32)
    limits = jnp.take_along_axis(ordered, (replicates - allowed)[:, None], axis=1, mode="clip")[
        :, 0
    ]
    limits = jnp.where(allowed > 0, limits, jnp.inf)

    fields: dict[str, dict[str, Any]] = {"cutoffs": {}, "pvalues": {}, "flags": {}}
    for (name, tail), stop, size in zip(tails.items(), np.cumsum(sides), sides, strict=True):
        rows = slice(stop - size, stop)
        limit, undefined = limits[rows], jnp.all(scores[rows] == -jnp.inf, axis=0)
        if tail == "both":
            cutoff = jnp.stack([-limit[0], limit[1]])
        else:
            cutoff = -limit[0] if tail == "lower" else limit[0]
        smallest = jnp.minimum(jnp.min(pvalues[rows], axis=0), 1)
        fields["cutoffs"][name] = jnp.where(jnp.all(undefined), jnp.nan, cutoff)
        fields["pvalues"][name] = jnp.where(undefined, jnp.nan, smallest)
        fields["flags"][name] = jnp.any(scores[rows] > limit[:, None], axis=0)
    failed = replicates - count
    flags = flag(failed > 0, Status.NOT_CONVERGED) | flag(jnp.isnan(alpha), Status.INVALID_INPUT)
    result = Calibration(
        **fields, failed=failed, level=alpha, status=observed.status | flags, replicates=replicates
    )
    return nan_if_failed(result)
