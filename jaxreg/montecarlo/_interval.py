"""Bootstrap confidence intervals."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxreg._core import (
    AdditiveErrors,
    Array,
    Data,
    Fit,
    Mask,
    Result,
    Scalar,
    Status,
    Vector,
    as_choice,
    as_count,
    as_key,
    as_setting,
    by_row,
    clean,
    divide,
    epsilon,
    flag,
    has,
    is_eager,
    kernel,
    nan_unless,
    safe_sqrt,
    single,
    static,
    union,
)
from jaxreg._core.distributions import normal_cdf, normal_ppf
from jaxreg._core.method import announce, key_after_data
from jaxreg.montecarlo import _refits
from jaxreg.montecarlo._job import MOST_REPLICATES, as_options, run
from jaxreg.montecarlo._simulate import simulate
from jaxreg.montecarlo._summary import is_status, leaf_names

Method = Literal["percentile", "basic", "bca"]

_JACKKNIVES = 4096
"""With more rows than this, the jackknife leaves out random groups of them."""


class BootstrapInterval(Result):
    """The result of ``bootstrap_interval``; its first six fields have the structure of ``fn``'s.

    Attributes:
        estimate: ``fn`` of the data.
        stderr, bias: the standard deviation of the replicates, and their mean less ``estimate``.
        low, high: the limits.
        failed: replicates that were left out, for a NaN or a status flag that the data lack.
        level, method, replicates: as passed.

    >>> result = jaxreg.bootstrap_interval(jnp.mean, np.arange(9.0), key=jax.random.key(0))
    >>> print(result.estimate, result.failed)
    4.0 0
    """

    _shown = ("estimate", "stderr", "low", "high")

    estimate: Any
    stderr: Any
    bias: Any
    low: Any
    high: Any
    failed: Any
    level: Scalar
    status: Scalar
    method: Method = static()
    replicates: int = static()

    def _explain(self, flag: Status) -> str | None:
        if flag is Status.INVALID_INPUT:
            return "fn of the data is NaN; look for missing values, or give their rows weight 0"
        if flag is Status.DEGENERATE:
            return (
                "some limits are NaN: the replicates failed, or all lie on one side of the "
                'estimate; try method="percentile"'
            )
        return None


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

    Args:
        fn: the statistic, as for ``bootstrap``.
        data: arrays, whose rows are resampled. Or one fit, for the residual bootstrap: its design
            stays fixed, and ``fn`` gets a refit to the fitted values plus resampled residuals.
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
    engine: Any = dict(chunk_size=chunk_size, max_memory=max_memory, mesh=mesh, progress=progress)
    fn = _without_rows(fn)
    if len(data) == 1 and isinstance(data[0], Fit):
        if weights is not None or clusters is not None:
            raise ValueError("The residual bootstrap takes no weights or clusters beside the fit.")
        estimate, drawn, jackknife = _by_residuals(fn, data[0], key, replicates, engine)
    else:
        estimate, drawn, jackknife = _by_rows(fn, data, weights, clusters, key, replicates, engine)
    dtypes = [a.dtype for a in jax.tree.leaves(drawn) if jnp.issubdtype(a.dtype, jnp.floating)]
    dtype = np.result_type(np.float32, *dtypes) if dtypes else jnp.result_type(float)
    level = as_setting("level", level, dtype, above=0, below=1)
    result = _limits(estimate, drawn, jackknife() if method == "bca" else None, level, method)
    if is_eager():
        announce("bootstrap_interval", result)
    return result


def _without_rows(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Drop the private and per-row fields of any result, which differ from sample to sample."""

    def strip(node: Any) -> Any:
        if not isinstance(node, Result):
            return node
        fields = dataclasses.fields(node)  # type: ignore[arg-type]
        private = [f.name for f in fields if f.name[0] == "_" and not f.metadata.get("static")]
        return node._replace(**dict.fromkeys([*private, *node._marked("per_row")]))

    @functools.wraps(fn)
    def stripped(*args: Any, **kwargs: Any) -> Any:
        return jax.tree.map(
            strip, fn(*args, **kwargs), is_leaf=lambda node: isinstance(node, Result)
        )

    return stripped


def _by_rows(
    fn: Any, data: Any, weights: Any, clusters: Any, key: Array, replicates: int, engine: dict
) -> tuple[Any, Any, Callable[[], Any]]:
    options: Any = {"weights": weights, "clusters": clusters, **engine}
    drawn = _refits.bootstrap(fn, *data, key=key, replicates=replicates, **options)
    data, w, groups = _refits.one_data_set(data, weights, clusters)
    weighed = _refits.takes_weights(fn)
    if groups is not None and _refits.needs_clusters(fn):
        fn = functools.partial(fn, clusters=groups.codes)

    def on_rows(fn: Any, rows: Array, data: Any, w: Vector) -> Any:
        return fn(*_refits.at_rows(data, rows), **({"weights": w[rows]} if weighed else {}))

    def jackknife() -> tuple[Any, Any]:
        n = len(w)
        if weighed and (weights is not None or groups is not None):
            present = (w if groups is None else groups.sizes(w)) > 0
            return _refits.loo(fn, *data, **options), present
        size = -(-n // _JACKKNIVES) if groups is None else n // groups.count
        order = np.arange(n) if size == 1 else np.random.default_rng(0).permutation(n)
        order = order if groups is None else np.argsort(groups.codes, kind="stable")

        def without(fn: Any, index: Scalar, arguments: Any) -> Any:
            places = jnp.arange(n - size, dtype=jnp.int32)
            places = jnp.where(places < index * size, places, places + size)
            return on_rows(fn, arguments[0][places], *arguments[1:])

        found = run(without, fn, n // size, (order, data, w), as_options(**engine))
        return found, np.ones(n // size, bool)

    return fn(*data, **({"weights": w} if weighed else {})), drawn, jackknife


def _by_residuals(
    fn: Any, fit: Any, key: Array, replicates: int, engine: dict
) -> tuple[Any, Any, Callable[[], Any]]:
    if not isinstance(single(fit, "bootstrap_interval"), AdditiveErrors):
        raise TypeError(f"A {type(fit).__name__} has no independent residuals to resample.")
    pool, count = _standardized_residuals(fit)

    def errors(key: Array, n: int) -> Vector:
        return jnp.asarray(pool)[jax.random.randint(key, (n,), 0, count, jnp.int32)]

    def replicate(key: Array) -> Any:
        return fn(fit.fit_to(fit.draw(key, errors), fit.weights))

    def jackknife() -> tuple[Any, Mask]:
        def without(y: Vector, weights: Vector) -> Any:
            return fn(fit.fit_to(y, weights))

        return _refits.loo(without, fit.y, weights=fit.weights, **engine), fit.weights > 0

    return fn(fit), simulate(replicate, key, replicates, **engine), jackknife


@kernel()
def _standardized_residuals(fit: Any) -> tuple[Vector, Scalar]:
    """Return the residuals in use first, in units of the scale, and their number."""
    (r,), w, _ = clean(fit.weights, fit.residuals)
    e, used = safe_sqrt(w) * r, w > 0
    n = jnp.sum(used, dtype=w.dtype)
    if not fit._robust_scale:
        e -= jnp.mean(e, where=used)
    inflation = safe_sqrt(divide(n, n - fit._dimension().astype(w.dtype)))
    pool = divide(inflation * e, fit.scale)[jnp.argsort(~used, stable=True)]
    return pool, jnp.sum(used, dtype=jnp.int32)


@kernel("method")
def _limits(
    estimate: Any, drawn: Any, jackknife: Any, level: Scalar, method: Method
) -> BootstrapInterval:
    tree: Any
    (leaves, tree), names = jax.tree.flatten(estimate), leaf_names(estimate)

    def usable(stacked: Any, present: Any) -> list[Array]:
        """Blank the replicates that carry a flag which the estimate does not."""
        arrays = jax.tree.leaves(stacked)
        for name, own, flags in zip(names, leaves, arrays, strict=True):
            if flags.shape[1:] != jnp.shape(own):
                raise ValueError(f"fn's {name} changes shape with the rows; return a statistic.")
            if is_status(name):
                new = flags & ~jnp.asarray(own, flags.dtype)[None]
                present &= jnp.all(new.reshape(len(new), -1) == 0, axis=1)
        return [nan_unless(present, array.astype(level.dtype)) for array in arrays]

    draws = usable(drawn, True)
    deleted = [None] * len(leaves) if jackknife is None else usable(*jackknife)
    values = [jnp.asarray(leaf).astype(level.dtype) for leaf in leaves]
    found = [_one(*parts, level, method) for parts in zip(values, draws, deleted, strict=True)]
    stderr, bias, low, high, failed = (list(part) for part in zip(*found, strict=True))
    undefined = [
        jnp.any(jnp.isnan(a + b) & ~jnp.isnan(t)) for a, b, t in zip(low, high, values, strict=True)
    ]
    numbers = [t for name, t in zip(names, values, strict=True) if not is_status(name)]
    invalid = jnp.isnan(level) | jnp.all(jnp.array([jnp.all(jnp.isnan(t)) for t in numbers]))
    own = [union(jnp.int32(t)) for name, t in zip(names, leaves, strict=True) if is_status(name)]
    invalid |= jnp.any(has(jnp.array(own, jnp.int32), Status.INVALID_INPUT))
    status = flag(jnp.any(jnp.stack(undefined)), Status.DEGENERATE)
    return BootstrapInterval(
        estimate=estimate,
        stderr=tree.unflatten(stderr),
        bias=tree.unflatten(bias),
        low=tree.unflatten(low),
        high=tree.unflatten(high),
        failed=tree.unflatten(failed),
        level=level,
        status=jnp.where(invalid, Status.INVALID_INPUT.value, status),
        method=method,
        replicates=len(draws[0]),
    )


def _deviations(draws: Array) -> tuple[Array, Array, Array]:
    """Return the mean of the defined replicates, their deviations from it, and their number."""
    good = ~jnp.isnan(draws)
    count = jnp.sum(good, axis=0, dtype=draws.dtype)
    mean = divide(jnp.sum(jnp.where(good, draws, 0), axis=0), count)
    return mean, jnp.where(good, draws - mean[None], 0), count


def _one(t: Array, draws: Array, deleted: Array | None, level: Scalar, method: Method) -> tuple:
    mean, deviations, count = _deviations(draws)
    stderr = safe_sqrt(divide(jnp.sum(deviations**2, axis=0), count - 1))
    tails = jnp.broadcast_to(by_row(jnp.stack([1 - level, 1 + level]) / 2, draws), (2, *t.shape))
    defined = (count > 1) & ~jnp.isnan(t)
    if deleted is not None:
        below = jnp.sum((draws < t[None]).astype(t.dtype) + (draws <= t[None]).astype(t.dtype), 0)
        inside = (below > 0) & (below < 2 * count)
        z0 = normal_ppf(jnp.where(inside, divide(below, 2 * count), 0.5))[None]
        pulls = -_deviations(deleted)[1]
        pulls = divide(pulls, safe_sqrt(jnp.sum(pulls**2, axis=0))[None])
        z = z0 + normal_ppf(tails)
        tails = normal_cdf(z0 + z / (1 - jnp.sum(pulls**3, axis=0)[None] / 6 * z))
        defined &= inside | (stderr <= 4 * epsilon(t) * jnp.abs(t))
    ordered, places = jnp.sort(draws, axis=0), tails * jnp.maximum(count - 1, 0)[None]
    first, second = (
        jnp.take_along_axis(ordered, edge(places).astype(jnp.int32), axis=0)
        for edge in (jnp.floor, jnp.ceil)
    )
    low, high = jnp.where(first == second, first, first + (places % 1) * (second - first))
    low, high = (2 * t - high, 2 * t - low) if method == "basic" else (low, high)
    return (
        nan_unless((count > 1) & ~jnp.isnan(t), stderr),
        nan_unless(count > 0, mean - t),
        nan_unless(defined, low),
        nan_unless(defined, high),
        len(draws) - count.astype(jnp.int32),
    )
