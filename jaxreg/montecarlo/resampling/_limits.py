"""From the replicates of a bootstrap to its standard errors and limits."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._base import Array, Result, Scalar, Status, flag, has, static, union
from jaxreg._numerics import by_row, divide, nan_unless, safe_sqrt
from jaxreg._numerics.distributions import normal_cdf, normal_ppf
from jaxreg._runtime import kernel
from jaxreg.montecarlo.engine._summary import is_status, leaf_names

Method = Literal["percentile", "basic", "bca"]


class BootstrapInterval(Result):
    """The result of ``bootstrap_interval``; its first six fields have the structure of ``fn``'s.

    Attributes:
        estimate: ``fn`` of the data.
        stderr, bias: the standard deviation of the replicates, and their mean less ``estimate``.
        low, high: the limits.
        failed: for each number, the replicates that were left out: it was NaN or not determined
            in them, or they had a status flag that the data lack.
        level, method, replicates: as passed.

    >>> result = jaxreg.bootstrap_interval(jnp.mean, np.arange(9.0), key=jax.random.key(0))
    >>> print(result.estimate, result.failed)
    4.0 0
    """

    shown_fields = ("estimate", "stderr", "low", "high")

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

    def explain(self, flag: Status) -> str | None:
        if flag is Status.INVALID_INPUT:
            return "fn of the data is NaN; look for missing values, or give their rows weight 0"
        if flag is not Status.DEGENERATE:
            return None
        pairs = zip(jax.tree.leaves(self.low), jax.tree.leaves(self.estimate), strict=True)
        if not any(np.any(np.isnan(low) & ~np.isnan(t)) for low, t in pairs):
            return "an interval has width 0 although the data vary, so it does not hold its level"
        reason = "some limits are NaN: too few replicates are usable"
        if self.method == "bca":
            reason += (
                ", or all lie on one side of the estimate, or a jackknife value is infinite; try "
                'method="percentile"'
            )
        return reason


class Refits(NamedTuple):
    """Stacked results, which of them count, and the flags that methods raised in each."""

    results: Any
    present: Any = True
    statuses: Any = 0


@kernel("method")
def limits(
    estimate: Any,
    drawn: Refits,
    jackknife: Refits | None,
    varies: Scalar,
    level: Scalar,
    method: Method,
) -> BootstrapInterval:
    """Give each number in ``estimate`` its interval; ``varies`` tells whether the rows differ."""
    tree: Any
    (leaves, tree), names = jax.tree.flatten(estimate), leaf_names(estimate)

    def usable(stacked: Any, present: Any, statuses: Any) -> list[Array]:
        """Blank the replicates that carry a flag which the estimate does not."""
        arrays = jax.tree.leaves(stacked)
        # What a separated fit returns are limits, which no status among the results need show.
        present &= ~has(statuses, Status.SEPARATED)
        for name, own, flags in zip(names, leaves, arrays, strict=True):
            if flags.shape[1:] != jnp.shape(own):
                raise ValueError(f"fn's {name} changes shape with the rows; return a statistic.")
            if is_status(name):
                # A method that lost a column has blanked what depends on it; the rest is sound.
                mended = by_row(statuses & Status.RANK_DEFICIENT.value, flags).astype(flags.dtype)
                new = flags & ~jnp.asarray(own, flags.dtype)[None] & ~mended
                present &= jnp.all(new.reshape(len(new), -1) == 0, axis=1)
        return [nan_unless(present, array.astype(level.dtype)) for array in arrays]

    draws = usable(*drawn)
    deleted = [None] * len(leaves) if jackknife is None else usable(*jackknife)
    values = [jnp.asarray(leaf) for leaf in leaves]
    found = [_one(*parts, level, method) for parts in zip(values, draws, deleted, strict=True)]
    stderr, bias, low, high, failed, point = (list(part) for part in zip(*found, strict=True))
    faults = [
        jnp.any(((jnp.isnan(a) | jnp.isnan(b)) & ~jnp.isnan(t)) | (same & varies & wanted))
        for a, b, t, same, wanted in zip(low, high, values, point, _wanted(estimate), strict=True)
    ]
    numbers = [t for name, t in zip(names, values, strict=True) if not is_status(name)]
    invalid = jnp.isnan(level) | jnp.all(jnp.array([jnp.all(jnp.isnan(t)) for t in numbers]))
    own = [union(jnp.int32(t)) for name, t in zip(names, leaves, strict=True) if is_status(name)]
    invalid |= jnp.any(has(jnp.array(own, jnp.int32), Status.INVALID_INPUT))
    status = flag(jnp.any(jnp.stack(faults)), Status.DEGENERATE)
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


def _wanted(estimate: Any) -> list[bool]:
    """Mark the leaves that ought to vary. A whole result also holds its settings and sizes."""
    wanted = []
    nodes = jax.tree.leaves_with_path(estimate, is_leaf=lambda node: isinstance(node, Result))
    for path, node in nodes:
        if isinstance(node, Result):
            wanted += ["coef" in name.split(".") for name in leaf_names(node)]
        else:
            wanted.append(not is_status(jax.tree_util.keystr(path, simple=True, separator=".")))
    return wanted


def _deviations(draws: Array) -> tuple[Array, Array, Array]:
    """Return the mean of the defined replicates, their deviations from it, and their number."""
    good = ~jnp.isnan(draws)
    count = jnp.sum(good, axis=0, dtype=draws.dtype)
    mean = divide(jnp.sum(jnp.where(good, draws, 0), axis=0), count)
    return mean, jnp.where(good, draws - mean[None], 0), count


def _one(t: Array, draws: Array, deleted: Array | None, level: Scalar, method: Method) -> tuple:
    """Return the standard error, bias, limits and failures, and whether the limits coincide."""
    eps = float(jnp.finfo(t.dtype if jnp.issubdtype(t.dtype, jnp.floating) else level.dtype).eps)
    t, ordered = t.astype(level.dtype), jnp.sort(draws, axis=0)
    mean, deviations, count = _deviations(draws)
    stderr = safe_sqrt(divide(jnp.sum(deviations**2, axis=0), count - 1))
    stderr = jnp.where(jnp.any(jnp.isinf(draws), axis=0), jnp.inf, stderr)

    def quantiles(shares: Array) -> Array:
        places = shares * jnp.maximum(count - 1, 0)[None]
        first, second = (
            jnp.take_along_axis(ordered, edge(places).astype(jnp.int32), axis=0)
            for edge in (jnp.floor, jnp.ceil)
        )
        between = first + (places % 1) * (second - first)
        return jnp.where((first == second) | jnp.isinf(first), first, between)

    def finite_size(values: Array) -> Array:
        return jnp.where(jnp.isfinite(values), jnp.abs(values), 0)

    # Rounding goes by the estimate's size, or by that of terms which cancel in it. The spread
    # stands in for those: values that much closer than it are ties, whatever the data's origin.
    deciles = quantiles(by_row(jnp.array([0.1, 0.9], t.dtype), draws))
    spread = jnp.max(finite_size(deciles - t[None]), axis=0)
    rounding = max(8 * eps, 1e-13) * finite_size(t) + eps**0.5 * spread
    tails = jnp.broadcast_to(by_row(jnp.stack([1 - level, 1 + level]) / 2, draws), (2, *t.shape))
    # What the failures leave must be a fair part of all, and reach into the tails.
    least = jnp.clip(2 / (1 - level), len(draws) / 10, len(draws) / 2)
    defined = (count > 1) & (count >= least) & ~jnp.isnan(t)
    if deleted is not None:
        tails, adjusted = _bca(t, draws, count, deleted, tails, rounding)
        defined &= adjusted | (stderr <= rounding)
    low, high = quantiles(tails)
    low, high = (2 * t - high, 2 * t - low) if method == "basic" else (low, high)
    return (
        nan_unless((count > 1) & ~jnp.isnan(t), stderr),
        nan_unless(count > 0, mean - t),
        nan_unless(defined, low),
        nan_unless(defined, high),
        len(draws) - count.astype(jnp.int32),
        defined & ((low == high) | (high - low <= 2 * rounding)),
    )


def _bca(
    t: Array, draws: Array, count: Array, deleted: Array, tails: Array, rounding: Array
) -> tuple[Array, Array]:
    """Move the ``tails`` for bias and acceleration, and tell where both are defined."""
    halves = (draws < (t - rounding)[None]).astype(t.dtype) + (draws <= (t + rounding)[None])
    below = jnp.sum(halves, axis=0)
    inside = (below > 0) & (below < 2 * count)
    z0 = normal_ppf(jnp.where(inside, divide(below, 2 * count), 0.5))[None]
    _, pulls, usable = _deviations(deleted)
    largest = jnp.max(jnp.abs(pulls), axis=0)
    # Equal jackknife values, such as a median's, have no skewness; their rounding has any.
    pulls = jnp.where((largest > rounding)[None], divide(-pulls, largest[None]), 0)
    acceleration = divide(jnp.sum(pulls**3, axis=0), 6 * jnp.sum(pulls**2, axis=0) ** 1.5)
    z = z0 + normal_ppf(tails)
    stretch = 1 - acceleration[None] * z
    defined = inside & (usable > 1) & jnp.isfinite(largest) & jnp.all(stretch > 0, axis=0)
    return jnp.where(defined[None], normal_cdf(z0 + z / stretch), tails), defined
