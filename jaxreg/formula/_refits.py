"""Refits from a formula and a frame, whose results keep their names."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax

from jaxreg import montecarlo
from jaxreg._base import Array, Data
from jaxreg._base.status import warn
from jaxreg._inputs import as_key, by_name
from jaxreg._model import flat
from jaxreg.formula._copies import AbsorbedCopies, Copies, has_random_effects
from jaxreg.formula._fit import named, prepare
from jaxreg.montecarlo.internal import MOST_REPLICATES

_ENGINE = "chunk_size", "max_memory", "mesh", "progress"
_BY_ROW = "observed", "endogenous", "instruments", "offset", "x_weights"
"""The options that a resample must draw along with the data."""


def loo(
    estimator: Callable[..., Any],
    formula: Any,
    frame: Any,
    *args: Any,
    statistic: Callable[[Any], Any] | None = None,
    clusters: Any = None,
    **options: Any,
) -> Any:
    """Stack the fits of ``formula.fit`` without each row, or each cluster, as ``jaxreg.loo`` does.

    The columns are built once, from the whole frame. Stacked fits keep their names, which
    ``coef_frame()`` shows.

    Args:
        estimator, formula, frame, args: as for ``formula.fit``.
        statistic: what to keep of each fit; by default all of it.
        clusters: a column's name, or ``(n,)`` labels. A clustered ``cov_type`` uses them too.
        options: those of ``formula.fit`` and of ``jaxreg.batch``.

    >>> fits = jaxreg.formula.loo(jaxreg.ols, "log(rent) ~ area", jaxreg.datasets.rent())
    >>> print(fits.coef_frame().loc[34, "coef"].round(4).to_dict())
    {'intercept': 5.5626, 'area': 0.0099}
    """
    return _run(montecarlo.loo, {}, estimator, formula, frame, args, statistic, clusters, options)


def kfold(
    estimator: Callable[..., Any],
    formula: Any,
    frame: Any,
    *args: Any,
    key: Array,
    folds: int = 10,
    statistic: Callable[[Any], Any] | None = None,
    clusters: Any = None,
    **options: Any,
) -> Any:
    """Stack the fits without each fold, as ``jaxreg.kfold`` does; see ``formula.loo``.

    >>> rent, key = jaxreg.datasets.rent(), jax.random.key(0)
    >>> jaxreg.formula.kfold(jaxreg.ols, "rent ~ area", rent, key=key, folds=4).coef_frame().shape
    (8, 6)
    """
    own = {"key": key, "folds": folds}
    return _run(
        montecarlo.kfold, own, estimator, formula, frame, args, statistic, clusters, options
    )


def bootstrap(
    estimator: Callable[..., Any],
    formula: Any,
    frame: Any,
    *args: Any,
    key: Array,
    replicates: int = 1000,
    statistic: Callable[[Any], Any] | None = None,
    clusters: Any = None,
    **options: Any,
) -> Any:
    """Stack the fits to resamples, as ``jaxreg.bootstrap`` does; see ``formula.loo``.

    Each copy of a drawn cluster has its own dummy, absorbed and random effects. The fixed effect of
    a cluster that was not drawn is NaN, and random effects go by copy.

    >>> rent, key = jaxreg.datasets.rent(), jax.random.key(0)
    >>> jaxreg.formula.bootstrap(jaxreg.ols, "rent ~ area", rent, key=key).coef_names()
    ['intercept', 'area']
    """
    own = {"key": key, "replicates": replicates}
    engine = montecarlo.bootstrap
    return _run(engine, own, estimator, formula, frame, args, statistic, clusters, options)


def bootstrap_interval(
    estimator: Callable[..., Any],
    formula: Any,
    frame: Any,
    *args: Any,
    key: Array,
    replicates: int = 1999,
    level: Data = 0.95,
    interval: str = "bca",
    statistic: Callable[[Any], Any] | None = None,
    clusters: Any = None,
    **options: Any,
) -> Any:
    """Give the coefficients, or a ``statistic`` of the fit, named bootstrap intervals.

    ``interval`` is the ``method`` of ``jaxreg.bootstrap_interval``; see also ``formula.loo``.

    >>> rent, key = jaxreg.datasets.rent(), jax.random.key(0)
    >>> result = jaxreg.formula.bootstrap_interval(jaxreg.ols, "rent ~ area", rent, key=key)
    >>> "area" in result.summary()
    True
    """
    own = {"key": key, "replicates": replicates, "level": level, "method": interval}
    engine = montecarlo.bootstrap_interval
    return _run(engine, own, estimator, formula, frame, args, statistic, clusters, options)


def _run(
    engine: Callable[..., Any],
    own: dict[str, Any],
    estimator: Any,
    formula: Any,
    frame: Any,
    args: tuple,
    statistic: Any,
    clusters: Any,
    options: dict[str, Any],
) -> Any:
    own |= {name: options.pop(name) for name in _ENGINE if name in options}
    if "key" in own and "key" in inspect.signature(estimator).parameters:
        options["key"] = jax.random.fold_in(as_key(own["key"]), MOST_REPLICATES)
    clustered = str(options.get("cov_type")).startswith("CR")
    options |= {"clusters": clusters} if clustered else {}
    call = prepare(estimator, formula, frame, args, options, resampled=clusters)
    weights = call.options.pop("weights", None)
    clusters = by_name("clusters", clusters, call)
    interval, resamples = engine is montecarlo.bootstrap_interval, "replicates" in own
    by_row = {name: call.options[name] for name in _BY_ROW if call.options.get(name) is not None}
    by_row = {name: value for name, value in by_row.items() if not isinstance(value, str)}
    labels, absorbed = call.labels, None
    if (absorb := call.options.get("absorb")) is not None:
        absorbed = AbsorbedCopies(absorb, len(call.data[0]), clusters if resamples else None)
        labels = dataclasses.replace(labels, absorbed=absorbed.levels)
        by_row |= {"absorb": absorbed.data} if resamples else {}
    names: list[str] = []
    copies = None
    if resamples and clusters is not None:
        copies = Copies(call.data, weights, clusters, call.options.get("correlated"))
    elif resamples and has_random_effects(call.data):
        warn(
            "Resampling single rows ignores the groups of a mixed model; name the outermost "
            "grouping in clusters.",
            UserWarning,
        )

    def refit(rows: Any, *data: Any, weights: Array, copy: Any = None) -> Any:
        more = (rows or {}) | ({"clusters": copy} if copies and clustered else {})
        if absorbed and copies:
            more["absorb"] = absorbed.separate(more["absorb"], copy)

        def on(*arrays: Any) -> Any:
            return estimator(*arrays, *call.args, weights=weights, **(call.options | more))

        fit = named(copies.fit(on, data, copy, weights) if copies else on(*data), labels)
        if statistic is None and interval:
            names[:] = fit.coef_names()
            return flat(fit.coef)
        return fit if statistic is None else statistic(fit)

    def by_copy(*data: Any, weights: Array, clusters: Array) -> Any:
        return refit(*data, weights=weights, copy=clusters)

    fn, data = (by_copy, copies.data) if copies else (refit, call.data)
    result = engine(fn, by_row or None, *data, weights=weights, clusters=clusters, **own)
    labels = dataclasses.replace(labels, coefficients=names or None)
    return named(
        result, dataclasses.replace(labels, rows=None, column=None) if resamples else labels
    )
