"""What a robust covariance allows for: unequal variances, clusters, or neighbours in time."""

import dataclasses
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxreg._base import (
    Array,
    Clusters,
    Data,
    Labels,
    Result,
    Scalar,
    Vector,
    is_eager,
    per_row,
    static,
    with_labels,
)
from jaxreg._base.status import warn
from jaxreg._inputs import as_choice, as_clusters, as_setting
from jaxreg._inputs.periods import as_periods
from jaxreg._runtime import kernel

CovType = Literal["classical", "HC0", "HC1", "HC2", "HC3", "HC4", "CR1", "CR2", "CR3", "HAC"]
CLUSTERED = "CR1", "CR2", "CR3"


class Dependence(Result):
    """A kind of covariance, with the options that it needs.

    Attributes:
        clusters, second: the clusters, and in two-way clustering the other ones.
        cells: the rows that share both.
        units: the panel units within which HAC counts lags.
        time: each row's period; -1 if it is unknown, and None if the rows follow one another.
        lags: the last lag that HAC counts; None for the rule of thumb.
        choose_lags: whether to choose that from the scores.
    """

    cov_type: CovType = static()
    clusters: Clusters | None = per_row(default=None)
    second: Clusters | None = per_row(default=None)
    cells: Clusters | None = per_row(default=None)
    units: Clusters | None = per_row(default=None)
    time: Int[Array, " n"] | None = per_row(default=None)
    lags: Scalar | None = None
    choose_lags: bool = static(default=False)

    @property
    def ways(self) -> list[Clusters]:
        """The ways of clustering: none, one or two."""
        return [one for one in (self.clusters, self.second) if one is not None]

    def counts(self, weights: Vector) -> list[int]:
        """Count the clusters in use in each way, for concrete weights."""
        used = np.asarray(weights) > 0
        return [len(np.unique(np.asarray(one.codes)[used])) for one in self.ways]


def as_dependence(
    cov_type: CovType,
    clusters: Data | None,
    lags: Data | None,
    time: Data | None,
    weights: Vector,
    of: Any,
) -> Dependence | None:
    """Check the options of ``with_covariance``, which may name columns ``of`` a fit's frame."""
    as_choice("cov_type", cov_type, get_args(CovType))
    if cov_type != "HAC" and (cov_type in CLUSTERED) != (clusters is not None):
        raise ValueError('clusters and cov_type="CR1", "CR2" or "CR3" go together; pass both.')
    if cov_type != "HAC" and (lags is not None or time is not None):
        raise ValueError(f'{"time" if lags is None else "lags"} is for cov_type="HAC".')
    if cov_type == "classical":
        return None
    ways = [as_clusters(one, weights, of) for one in by_way(clusters, weights)]
    if len(ways) > 1 + (cov_type in ("CR1", "CR3")):
        raise ValueError(
            f'clusters has {len(ways)} sets of labels; "CR1" and "CR3" take one or two, and '
            '"CR2" and "HAC" one.'
        )
    if cov_type == "HAC":
        choose = isinstance(lags, str) and bool(as_choice("lags", lags, ("auto",)))
        serial = Dependence(
            cov_type=cov_type,
            units=ways[0] if ways else None,
            time=None if time is None else as_periods(time, weights, of),
            lags=None if choose or lags is None else _as_lags(lags, weights.dtype),
            choose_lags=choose,
        )
        if is_eager() and serial.time is not None:
            _warn_of_reach(np.unique(np.asarray(serial.time)[np.asarray(weights) > 0]), serial.lags)
        return serial
    if len(ways) == 2:
        return Dependence(cov_type=cov_type, clusters=ways[0], second=ways[1], cells=_cells(*ways))
    return Dependence(cov_type=cov_type, clusters=ways[0] if ways else None)


def by_way(clusters: Data | None, rows: Data) -> list[Any]:
    """Tell several sets of labels, or names of columns, from a label for each row."""
    if isinstance(clusters, tuple | list) and 0 < len(clusters) < len(rows):
        names = len(clusters) <= 3 and all(isinstance(one, str) for one in clusters)
        if names or any(np.ndim(one) or isinstance(one, Clusters) for one in clusters):
            return list(clusters)
    return [] if clusters is None else [clusters]


def cluster_names(clusters: Data | None, rows: Data) -> tuple[str, ...]:
    """Name each way of clustering, if all are columns that have a name."""
    ways = by_way(clusters, rows)
    names = [one if isinstance(one, str) else getattr(one, "name", None) for one in ways]
    return tuple(map(str, names)) if all(isinstance(name, str) and name for name in names) else ()


def with_cluster_names(fit: Any, labels: Labels, clusters: Data | None) -> Any:
    """Give a fit with a new covariance its old ``labels``, and the names of its new clusters."""
    if not is_eager():
        return fit
    names = cluster_names(clusters, fit.weights)
    same = names == labels.clustered_by
    return with_labels(fit, labels if same else dataclasses.replace(labels, clustered_by=names))


def _as_lags(lags: Data, dtype: Any) -> Scalar:
    lags = as_setting("lags", lags, dtype, at_least=0)
    if is_eager() and lags % 1:
        raise ValueError(f"lags must be a whole number, but is {lags:g}.")
    return lags


def _warn_of_reach(periods: np.ndarray, lags: Any) -> None:
    """Tell of lags that are in other units than the time index, it seems."""
    if len(periods) < 2 or lags == 0:
        return
    step, span = np.diff(periods).min(), periods[-1] - periods[0]
    if step > (1 if lags is None else lags):
        cure = "Number the periods 1, 2, 3 and so on, or give lags in the units of time."
        warn(
            f"The nearest periods of time are {step} apart, so few or no lags count. {cure}",
            UserWarning,
        )
    elif lags is not None and lags > span:
        warn(f"lags passes all {span + 1} periods, which makes the errors too small.", UserWarning)


def _cells(first: Clusters, second: Clusters) -> Clusters:
    if any(isinstance(one.codes, jax.core.Tracer) for one in (first, second)):
        count = min(len(first.codes), first.count * second.count)
        return Clusters(codes=_number_pairs(first.codes, second.codes), count=count)
    pairs = np.asarray(first.codes, np.int64) * (second.count + 1) + np.asarray(second.codes)
    distinct, codes = np.unique(pairs, return_inverse=True)
    return Clusters(codes=codes.astype(np.int32), count=len(distinct))  # type: ignore[arg-type]


@kernel()
def _number_pairs(first: Array, second: Array) -> Array:
    """Number the distinct pairs from 0; those that lack a label come last."""
    order = jnp.lexsort((second, first, (first < 0) | (second < 0)))
    changes = (jnp.diff(first[order]) != 0) | (jnp.diff(second[order]) != 0)
    numbers = jnp.cumulative_sum(changes, dtype=jnp.int32, include_initial=True)
    return jnp.zeros_like(numbers).at[order].set(numbers, unique_indices=True)
