"""Bootstrap confidence intervals."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxreg._base import (
    Array,
    Clusters,
    Data,
    FitWarning,
    Mask,
    Result,
    Scalar,
    Status,
    Vector,
    is_eager,
    marked_fields,
    scoped,
    single,
)
from jaxreg._base.result import one_response
from jaxreg._base.status import warn
from jaxreg._inputs import as_choice, as_count, as_key, as_setting, clean
from jaxreg._inputs.method import announce, key_after_data
from jaxreg._model import AdditiveErrors, Fit, InferenceFit
from jaxreg._numerics import divide, draw_by_row, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.montecarlo.engine._flags import INCLUDED
from jaxreg.montecarlo.engine._job import MOST_REPLICATES, as_options
from jaxreg.montecarlo.resampling import _refits
from jaxreg.montecarlo.resampling._determined import Known, stack_determined, survey
from jaxreg.montecarlo.resampling._limits import BootstrapInterval, Method, Refits, limits

_JACKKNIVES = 4096
"""With more rows than this, the jackknife leaves out random groups of them."""


@key_after_data
def bootstrap_interval(
    fn: Callable[..., Any],
    *data: Any,
    key: Array,
    replicates: int = 1999,
    level: Data = 0.95,
    method: Method = "bca",
    weights: Data | None = None,
    clusters: Data | None = None,
    chunk_size: int | None = None,
    max_memory: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> BootstrapInterval:
    """Give each number in ``fn(*data)`` a bootstrap standard error and confidence interval.

    With q the quantiles of the replicates and t the estimate, ``"percentile"`` is
    ``[q(a), q(1 - a)]`` for ``a = (1 - level) / 2``, and ``"basic"`` is ``2 t`` less that.
    ``"bca"`` moves a to allow for bias and, by the jackknife, for skewness (Efron, 1987).
    Each number is judged by the resamples that determine it, and ``failed`` counts the others.

    Args:
        fn: the statistic, as for ``bootstrap``.
        data: arrays, whose rows are resampled. Or one fit, for the residual bootstrap: its design
            stays fixed, and ``fn`` gets a refit to the fitted values plus resampled residuals.
            If the fit has clusters, the residuals of each are multiplied by one normal draw.
        key: a random key.
        replicates: how many resamples to draw.
        level: the coverage.
        method: the kind of interval.
        weights, clusters, chunk_size, max_memory, mesh, progress: as for ``bootstrap``.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> result = jaxreg.bootstrap_interval(lambda fit: fit.coef[1], fit, key=jax.random.key(0))
    >>> print(result.low.round(1), result.high.round(1))
    0.4 1.0
    """
    as_choice("method", method, get_args(Method))
    replicates, key = as_count("replicates", replicates, 2, MOST_REPLICATES), as_key(key)
    options, fn = as_options(chunk_size, max_memory, mesh, progress), _without_rows(fn)
    for one in data:
        one_response(one, "bootstrap_interval")
    if len(data) == 1 and isinstance(data[0], Fit):
        if weights is not None or clusters is not None:
            raise ValueError("The residual bootstrap takes no weights or clusters beside the fit.")
        plan = _by_residuals(fn, data[0], key, replicates)
    else:
        plan = _by_rows(fn, data, weights, clusters, key, replicates)

    def stack(job: tuple, present: Any) -> Refits:
        results, statuses, reports = stack_determined(*job, options, known=lambda: plan.known)
        # Whether a lost column matters shows in what failed.
        mended = Status.RANK_DEFICIENT.value * is_eager()
        flags = (np.asarray(statuses) if is_eager() else statuses) & ~mended
        left_out = is_eager() and not np.any(flags[(flags & Status.SEPARATED.value) == 0])
        _refits.tell_of_flags(flags, reports, "They are left out." if left_out else INCLUDED)
        return Refits(results, present, statuses)

    drawn = stack(plan.resamples, present=True)
    floats = [a for a in jax.tree.leaves(drawn.results) if jnp.issubdtype(a.dtype, jnp.floating)]
    dtype = np.result_type(np.float32, *(a.dtype for a in floats)) if floats else float
    level = as_setting("level", level, jnp.result_type(dtype), above=0, below=1)
    jackknife = stack(*plan.jackknife) if method == "bca" else None
    result = limits(plan.estimate, drawn, jackknife, plan.varies, level, method)
    if is_eager():
        announce("bootstrap_interval", result)
        _warn_of_failures(result, np.any(drawn.statuses))
    return result


class _Plan(NamedTuple):
    """What the data gave, and the jobs to run; that of the jackknife comes with a mask."""

    estimate: Any
    known: list[Known]
    varies: Any
    resamples: tuple
    jackknife: tuple[tuple, Any]


def _warn_of_failures(result: BootstrapInterval, flagged: Any) -> None:
    leaves = map(jax.tree.leaves, jax.device_get((result.failed, result.estimate)))
    pairs = zip(*leaves, strict=True)
    if most := max(np.max(failed * ~np.isnan(t), initial=0) for failed, t in pairs):
        warn(
            f"bootstrap_interval: up to {most} of {result.replicates} resamples do not determine "
            "a number, as when they lack a level or are separated, and are left out of its "
            "interval; failed counts them. "
            "The interval is too narrow for what rests on a single row or cluster.",
            FitWarning if flagged else UserWarning,
        )


@scoped
def _varies(data: Any, w: Vector) -> Any:
    """Tell whether any two rows in use differ."""
    xp: Any = np if is_eager() else jnp
    used, found = xp.asarray(w) > 0, xp.zeros((), bool)
    for rows in map(xp.asarray, filter(_refits.has_rows, jax.tree.leaves(data))):
        differs = rows != rows[xp.argmax(used)][None]
        found |= xp.any(differs.reshape(len(used), -1) & used[:, None])
    return found


def _without_rows(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Drop the private and per-row fields of any result, which differ from sample to sample."""

    def strip(node: Any) -> Any:
        if not isinstance(node, Result):
            return node
        fields = dataclasses.fields(node)  # type: ignore[arg-type]
        private = [f.name for f in fields if f.name[0] == "_" and not f.metadata.get("static")]
        return node._replace(**dict.fromkeys([*private, *marked_fields(node, "per_row")]))

    @functools.wraps(fn)
    def stripped(*args: Any, **kwargs: Any) -> Any:
        return jax.tree.map(
            strip, fn(*args, **kwargs), is_leaf=lambda node: isinstance(node, Result)
        )

    return stripped


def _by_rows(fn: Any, data: Any, weights: Any, clusters: Any, key: Array, replicates: int) -> _Plan:
    data, w, groups = _refits.one_data_set(data, weights, clusters)
    resamples = _refits.resampling(fn, data, w, groups, key, replicates, weights is not None)
    n, whole = len(w), _refits.on_whole_data(fn, w, groups)
    if _refits.takes_weights(fn) and (weights is not None or groups is not None):
        jackknife: tuple[tuple, Any] = _by_weights(whole, data, w, groups)
    else:
        size = -(-n // _JACKKNIVES) if groups is None else n // groups.count
        order = np.arange(n) if size == 1 else np.random.default_rng(0).permutation(n)
        order = order if groups is None else np.argsort(groups.codes, kind="stable")

        def without(fn: Any, index: Scalar, arguments: Any) -> Any:
            places = jnp.arange(n - size, dtype=jnp.int32)
            places = jnp.where(places < index * size, places, places + size)
            rows, keywords = _refits.at_rows(arguments[1:], arguments[0][places])
            return fn(*rows, **keywords)

        jackknife = (without, fn, n // size, (order, data, whole.keywords)), True
    return _Plan(*survey(lambda: whole(*data)), _varies(data, w), resamples, jackknife)


def _by_weights(fn: Any, data: Any, w: Vector, groups: Clusters | None) -> tuple[tuple, Mask]:
    """Return the job that gives each row or cluster weight 0 in turn, and which are in use."""
    if groups is None:
        rows = np.arange(len(w), dtype=np.int32)
        return (_refits.without_group, fn, len(w), (data, w, rows)), w > 0
    return (_refits.without_group, fn, groups.count, (data, w, groups.codes)), groups.sizes(w) > 0


def _by_residuals(fn: Any, fit: Any, key: Array, replicates: int) -> _Plan:
    if not isinstance(single(fit, "bootstrap_interval"), AdditiveErrors):
        raise TypeError(f"A {type(fit).__name__} has no independent residuals to resample.")
    dependence = fit.dependence() if isinstance(fit, InferenceFit) else None
    groups = dependence.clusters if dependence else None
    if dependence and dependence.second is not None:
        raise ValueError("Residuals are resampled in one way of clustering; this fit has two.")
    if groups is not None and fit.robust_scale:
        raise ValueError(
            "Multiplying a cluster's residuals changes which of them a robust fit distrusts, and "
            "gives intervals that are too narrow. Pass the data and clusters, to resample those."
        )
    if dependence and groups is None:
        warn(
            "The residual bootstrap takes the errors as independent and of one variance, which "
            f'cov_type="{dependence.cov_type}" does not. Pass the data, to resample rows or, as '
            "clusters, blocks.",
            UserWarning,
        )
    if groups is None:
        pool, count = _standardized_residuals(fit)

    def errors(key: Array, n: int) -> Vector:
        return jnp.asarray(pool)[jax.random.randint(key, (n,), 0, count, jnp.int32)]

    def replicate(fn: Any, index: Scalar, key: Array) -> Any:
        key = jax.random.fold_in(key, index)
        y = fit.draw(key, errors) if groups is None else _wild_response(fit, groups, key)
        return fn(fit.refit(y))

    def without(y: Vector, weights: Vector) -> Any:
        return fn(fit.refit(y, weights=weights))

    estimate, known = survey(lambda: fn(fit))
    resamples = replicate, fn, replicates, key
    jackknife = _by_weights(without, (fit.y,), fit.weights, groups)
    varies = _varies(fit.y, fit.weights)
    return _Plan(estimate, [Known.of(fit), *known], varies, resamples, jackknife)


@kernel()
def _wild_response(fit: Any, groups: Clusters, key: Array) -> Vector:
    """Multiply each cluster's residuals by one normal draw, which gives CR1's covariance.

    Random signs would too, but would leave the scale all but fixed.
    """
    (r, fitted), w, _ = clean(fit.weights, fit.residuals, fit.fitted)
    present = groups.sizes(w) > 0
    effects = fit.effects("CR1", groups)
    rows = w > 0 if effects.counted is None else effects.counted
    n, count = jnp.sum(rows, dtype=w.dtype), jnp.sum(groups.sizes(rows) > 0, dtype=w.dtype)
    inflation = divide(count * (n - 1), (count - 1) * effects.df_resid.astype(w.dtype))
    draws = draw_by_row(jax.random.normal, key, present).astype(w.dtype)
    return fitted + safe_sqrt(inflation) * draws[groups.codes] * r


@kernel()
def _standardized_residuals(fit: Any) -> tuple[Vector, Scalar]:
    """Return the residuals in use first, in units of the scale, and their number."""
    (r,), w, _ = clean(fit.weights, fit.residuals)
    e, used = safe_sqrt(w) * r, w > 0
    n = jnp.sum(used, dtype=w.dtype)
    if not fit.robust_scale:
        e -= jnp.mean(e, where=used)
    inflation = safe_sqrt(divide(n, n - fit.dimension().astype(w.dtype)))
    pool = divide(inflation * e, fit.scale)[jnp.argsort(~used, stable=True)]
    return pool, jnp.sum(used, dtype=jnp.int32)
