"""The performance of estimators in a simulation, after Morris, White and Crowther (2019).

Every measure follows from means and variances of numbers that each replicate gives by itself, so
stacked and streamed results share one route.
"""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._base import Array, Data, Labels, Result, Scalar, epsilon, is_eager, scoped, with_labels
from jaxreg._base.status import warn
from jaxreg._inputs import as_choice, as_setting
from jaxreg._numerics import by_row, divide, nan_unless, safe_sqrt
from jaxreg._numerics.distributions import t_isf
from jaxreg._runtime import kernel
from jaxreg.montecarlo.engine._summary import MonteCarloSummary, same_replicates, summarize
from jaxreg.montecarlo.studies._outcome import Outcome, as_outcome, is_one_method

_MEANS = "bias", "mse", "coverage", "bias_eliminated_coverage", "power", "interval_length"
_RATES = "coverage", "bias_eliminated_coverage", "power"
_PAIRED = "bias", "mse", "coverage", "power"


class Performance(Result):
    """The result of ``performance``. For a dict of methods, each entry is a dict by method.

    Attributes:
        value, mcse: dicts by measure, of its value and its Monte Carlo standard error.
        count, failed: how many replicates gave a usable estimate, and how many did not.
        used: a dict by measure, of the replicates that it rests on. They are fewer than ``count``
            where a standard error is missing, or the baseline failed.

    >>> result = jaxreg.performance(np.array([1.0, 2.0, 6.0]), 2.0)
    >>> print(result.value["bias"], result.count)
    1.0 3
    """

    value: dict[str, Any]
    mcse: dict[str, Any]
    count: Any
    failed: Any
    used: dict[str, Any]

    def table(self) -> dict[str, np.ndarray]:
        """Return columns for a data frame, with a row for each method, quantity and measure.

        Its ``count`` and ``failed`` are the measure's own.
        """
        return as_columns(list(self.records()))

    def records(self) -> Iterator[dict[str, Any]]:
        """Yield one record for each measure of each method and quantity."""

        def part(entry: Any, method: Any) -> Any:
            return entry.get(method) if isinstance(entry, dict) else entry

        for method in self.labels.rows or (self.count if isinstance(self.count, dict) else [""]):
            count, failed = (np.asarray(part(a, method)) for a in (self.count, self.failed))
            for index in np.ndindex(count.shape):
                for measure in self.value:
                    if (value := part(self.value[measure], method)) is not None:
                        used = np.asarray(part(self.used[measure], method))[index].item()
                        yield {
                            "method": method,
                            "quantity": "estimate" + (str(list(index)) if index else ""),
                            "measure": measure,
                            "value": np.asarray(value)[index].item(),
                            "mcse": np.asarray(part(self.mcse[measure], method))[index].item(),
                            "count": used,
                            "failed": (count + failed)[index].item() - used,
                        }


@scoped
def performance(
    estimates: Any,
    truth: Data,
    *,
    stderr: Any = None,
    df: Any = None,
    status: Any = None,
    level: Data = 0.95,
    null: Data = 0.0,
    baseline: str | None = None,
    relative: bool = False,
) -> Performance:
    """Measure how well R estimates t, with standard errors s, recover the ``truth``.

    The measures are ``bias``, ``empirical_se``, ``mse`` and ``rmse``. ``stderr`` adds
    ``model_se``, ``sqrt(mean(s**2))``; its ``relative_error``, ``model_se / empirical_se - 1``;
    ``coverage``; ``bias_eliminated_coverage``, of the mean estimate; ``power``; and
    ``interval_length``. A method's own ``low`` and ``high``, or ``pvalue``, take the place of
    those from ``stderr``. Where ``truth`` equals ``null``, the power is also given as ``size``.
    See Morris, White and Crowther (2019).

    Among several methods, each is compared with the ``baseline`` on the replicates where both
    succeed: ``relative_precision``, ``var(baseline) / var(t) - 1``, and the paired
    ``bias_difference``, ``mse_difference``, ``coverage_difference`` and ``power_difference``.

    Args:
        estimates: an ``(R, ...)`` array; stacked fits, tests or intervals; a dict with any of
            ``estimate``, ``stderr``, ``df``, ``pvalue``, ``low``, ``high`` and ``status``; or a
            dict of any of these by method.
        truth: a number, an array like one estimate, or one like them all, with each replicate's.
        stderr: like ``estimates``; a fit brings its own, and its ``df`` and ``status`` too.
        df: degrees of freedom of t intervals; by default they are normal.
        status: ``(R,)`` flags, or like ``estimates``. A failure or a NaN counts for its own method.
        level: that of the intervals; a ``pvalue`` rejects if it is at most ``1 - level``.
        null: the value whose rejection is ``power``.
        baseline: the method to compare with; by default the first.
        relative: also give ``relative_bias``, ``mean((t - truth) / truth)``.

    >>> result = jaxreg.performance(np.array([0.4, 0.7, 0.4]), 0.5, stderr=np.full(3, 0.1))
    >>> print(result.value["rmse"].round(4), result.value["coverage"].round(3))
    0.1414 0.667
    """
    several = not is_one_method(estimates)
    given = {"stderr": stderr, "df": df, "status": status}
    same_replicates(estimates=estimates, **given)

    def own(method: Any) -> dict[str, Any]:
        return {k: v.get(method) if isinstance(v, Mapping) else v for k, v in given.items()}

    for name, value in given.items():
        if isinstance(value, Mapping) and (not several or value.keys() - estimates.keys()):
            raise ValueError(f"{name} names methods that are not in estimates: {list(value)}.")
    methods = estimates if several else {"": estimates}
    found = {method: as_outcome(one, **own(method)) for method, one in methods.items()}
    sizes = {np.shape(one.main)[:1] for one in found.values()}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise ValueError("estimates must have the same, positive, number of replicates on axis 0.")
    place = baseline_place(list(found), baseline)
    settings = as_targets(list(found.values()), truth, level, null, 1)
    measure = functools.partial(
        contributions, list(found.values()), *settings, baseline=place, relative=relative
    )
    errors = [one.get("bias") for one in measure(None)]
    summary = summarize(measure([None if one is None else summarize(one).mean for one in errors]))
    for method, count in zip(found, summary.count, strict=True) if is_eager() else ():
        if missing := np.max(
            count.get("bias", 0) - count.get("variance", count.get("bias", 0)), initial=0
        ):
            warn(
                f"performance: {missing} replicates{f' of {method!r}' * several} have an estimate "
                "but no usable stderr or df, so the measures that need one leave them out.",
                UserWarning,
            )
    return conclude(summary, list(found) if several else None, null_is_true(truth, null))


def baseline_place(methods: list, baseline: str | None) -> int:
    """Find the method that the others are compared with."""
    return 0 if baseline is None else methods.index(as_choice("baseline", baseline, methods))


@scoped
def as_targets(
    found: list[Outcome], truth: Data, level: Data, null: Data, axes: int
) -> tuple[Array, Scalar, Array]:
    """Check the truth, the level and the null value; outcomes have ``axes`` for replicates."""
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(np.float32, found[0].main.dtype))
    named = {"truth": truth, "null": null}
    values = [as_setting(name, v, dtype, ndim=np.ndim(v)) for name, v in named.items()]
    # A test by itself needs neither.
    for shape in (one.main.shape for one in found if one.main is not one.pvalue):
        for name, value in zip(named, values, strict=True):
            if value.shape not in (shape, shape[axes:][max(len(shape) - axes - value.ndim, 0) :]):
                raise ValueError(f"{name} has shape {value.shape}, not {shape[axes:]}.")
    return values[0], as_setting("level", level, dtype, above=0, below=1), values[1]


def null_is_true(truth: Any, null: Any) -> bool:
    """Tell whether concrete values are equal throughout."""
    concrete = not any(isinstance(one, jax.core.Tracer) for one in (truth, null))
    return concrete and bool(np.all(np.asarray(truth) == np.asarray(null)))


@kernel("baseline", "relative")
def contributions(
    methods: list[Outcome],
    truth: Array,
    level: Scalar,
    null: Array,
    biases: list | None,
    *,
    baseline: int,
    relative: bool,
) -> list[dict[str, Array]]:
    """Return, by method, the numbers whose moments give the measures; NaN where it failed."""
    pairs = zip(methods, biases or [None] * len(methods), strict=True)
    rows = [_numbers(found, truth, level, null, bias, relative) for found, bias in pairs]
    base = dict(rows[baseline])
    for found, own in zip(methods, rows, strict=True) if len(rows) > 1 else ():
        if found.main.shape == methods[baseline].main.shape:
            shared = [name for name in _PAIRED if name in own and name in base]
            own |= {f"{name}_difference": own[name] - base[name] for name in shared}
        if "bias_difference" in own:
            both = ~jnp.isnan(own["bias_difference"])
            own |= {"own": nan_unless(both, own["bias"]), "base": nan_unless(both, base["bias"])}
    return rows


def _numbers(
    found: Outcome, truth: Array, level: Scalar, null: Array, bias: Array | None, relative: bool
) -> dict[str, Array]:
    shape, dtype, parts = found.main.shape, level.dtype, {}

    def each(values: Array) -> Array:
        return jnp.broadcast_to(by_row(values, found.main), shape).astype(dtype)

    def add(known: Array, **numbers: Array) -> None:
        parts.update({name: nan_unless(known, one.astype(dtype)) for name, one in numbers.items()})

    sound = jnp.ones(shape, bool) if found.status is None else each(found.status) == 0
    if found.main is not found.pvalue:
        truth = jnp.broadcast_to(truth, shape) if found.truth is None else each(found.truth)
        null = jnp.broadcast_to(null, shape)
    if found.estimate is not None:
        sound &= jnp.isfinite(found.estimate)
        t = jnp.where(sound, each(found.estimate), 0)
        add(sound, bias=t - truth, mse=(t - truth) ** 2)
        if relative:
            add(sound & (truth != 0), relative_bias=divide(t - truth, truth))
    if found.stderr is not None:
        df = jnp.asarray(jnp.inf if found.df is None else found.df).astype(dtype)
        s, quantile = each(found.stderr), each(t_isf((1 - level) / 2, df))
        known = sound & jnp.isfinite(s) & (s >= 0) & jnp.isfinite(quantile)
        s = jnp.where(known, s, 0)
        half = jnp.where(known, quantile, 0) * s
        add(known, variance=s * s)
        low, high, length = t - half, t + half, 2 * half
    if found.low is not None:
        low, high = each(found.low), each(found.high)
        known, length = sound & ~jnp.isnan(low) & ~jnp.isnan(high), high - low
    if found.stderr is not None or found.low is not None:
        add(known, coverage=(low <= truth) & (truth <= high), interval_length=length)
        add(known, power=(null < low) | (high < null))
        if bias is not None:
            center = truth + jnp.broadcast_to(bias, shape).astype(dtype)
            add(known, bias_eliminated_coverage=(low <= center) & (center <= high))
    if found.pvalue is not None:
        # A permutation test's p-value can equal 1 - level, but for the rounding of that.
        p = each(found.pvalue)
        add(sound & ~jnp.isnan(p), power=p <= 1 - level + 2 * epsilon(level))
    return parts


def conclude(summary: MonteCarloSummary, methods: list | None, size: bool = False) -> Performance:
    """Turn the moments of ``contributions`` into measures; a power may also be a ``size``."""
    with np.errstate(divide="ignore", invalid="ignore"):
        measures = list(map(_measures, summary.mean, summary.variance, summary.count))
    for one in measures:
        one |= {"size": one["power"]} if size and "power" in one else {}

    def by_method(values: list) -> Any:
        pairs = zip(methods or [""], values, strict=True)
        return {m: value for m, value in pairs if value is not None} if methods else values[0]

    names = dict.fromkeys(name for one in measures for name in one)
    value, mcse, used = (
        {name: by_method([one.get(name, [None] * 3)[i] for one in measures]) for name in names}
        for i in range(3)
    )
    count, failed = (
        [one["bias" if "bias" in one else "power"] for one in part]
        for part in (summary.count, summary.failed)
    )
    result = Performance(
        value=value, mcse=mcse, count=by_method(count), failed=by_method(failed), used=used
    )
    return with_labels(result, Labels(rows=methods))


def _measures(mean: dict, variance: dict, count: dict) -> dict[str, tuple[Any, Any, Any]]:
    """Return each measure's value, its Monte Carlo error, and the replicates behind it."""
    xp: Any = np if is_eager() else jnp

    def root(x: Any) -> Any:
        return np.sqrt(np.maximum(x, 0)) if is_eager() else safe_sqrt(x)

    def average(name: str) -> tuple[Any, Any, Any]:
        spread = mean[name] * (1 - mean[name]) if name in _RATES else variance[name]
        return mean[name], root(spread / count[name]), count[name]

    found = {name: average(name) for name in ("bias", "relative_bias") if name in mean}
    if "bias" in mean:
        spread, (mse, mse_error, n) = root(variance["bias"]), average("mse")
        relative = 1 / root(2.0 * (n - 1)).astype(spread.dtype)
        found |= {
            "empirical_se": (spread, spread * relative, n),
            "mse": (mse, mse_error, n),
            "rmse": (root(mse), mse_error / xp.where(mse > 0, 2 * root(mse), 1), n),
        }
    if "variance" in mean:
        square, error, n = average("variance")
        ratio = root(square) / spread
        found["model_se"] = root(square), error / (2 * root(square)), n
        error = ratio * root((error / square) ** 2 / 4 + relative**2)
        found["relative_error"] = ratio - 1, error, n
    found |= {name: average(name) for name in _MEANS[2:] if name in mean}
    if "own" in mean:
        own, base = variance["own"], variance["base"]
        squared_correlation = (own + base - variance["bias_difference"]) ** 2 / (4 * own * base)
        error = 2 * base / own * root((1 - squared_correlation) / (count["own"] - 1))
        found["relative_precision"] = base / own - 1, error, count["own"]
    return found | {name: average(name) for name in mean if name.endswith("_difference")}


def as_columns(rows: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    """Turn records into the columns of a table."""

    def column(values: list[Any]) -> np.ndarray:
        plain = any(all(isinstance(v, kind) for v in values) for kind in (str, int | float))
        return np.array(values) if plain else np.fromiter(values, object, len(values))

    names = dict.fromkeys(name for row in rows for name in row)
    return {name: column([row.get(name) for row in rows]) for name in names}
