"""Call any estimator with a formula and a frame."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax.core import Tracer

from jaxreg._base import Labels, Result, with_labels
from jaxreg._inputs import same_rows
from jaxreg._inputs.method import Takes
from jaxreg._model import Fit
from jaxreg.formula._design import Design
from jaxreg.formula._encoder import Encoder, Layout
from jaxreg.formula._parse import parse
from jaxreg.formula._random import components
from jaxreg.formula._sample import Sample
from jaxreg.formula._source import Source
from jaxreg.smoothing import SmoothingSpline


class Call(NamedTuple):
    """An estimator's data, its other arguments, and the names for its result."""

    data: list[Any]
    args: tuple
    options: dict[str, Any]
    labels: Labels


def fit(
    estimator: Callable[..., Any],
    formula: str | Mapping[str, str] | Sequence[str],
    frame: Any,
    *args: Any,
    weights: Any = None,
    context: Mapping[str, Any] | None = None,
    **options: Any,
) -> Any:
    """Call ``estimator`` on the columns that ``formula`` describes, and name its result.

    The result has column names and row labels, and its ``predict`` takes a new frame. A row
    that misses a value gets weight 0, so per-row results stay aligned with the frame; the count
    is in a ``MissingRowsWarning``, the summary and ``labels.dropped``.

    The formula is evaluated as Python code. The frame's cells and names never are.

    Args:
        estimator: any function that takes data, such as ``jaxreg.ols``; see
            ``jaxreg.extend.estimator`` for your own.
        formula: such as ``"log(rent) ~ area + C(heating)"``. ``s(x)`` marks a smooth term and
            ``(1 | g)`` a random one; ``mcd`` takes ``"~ a + b"``, and ``sur`` a dict of
            formulas by equation name.
        frame: a pandas or polars frame, a dict of columns, or a bundled data set.
        args, options: the estimator's other arguments. ``columns`` and ``clusters`` take names; for
            ``sur``, ``observed="available"`` lets each equation keep all its own complete rows.
        weights: a column name, or ``(n,)`` precision weights.
        context: further functions and constants that the formula may name.

    >>> fit = jaxreg.formula.fit(jaxreg.ols, "log(rent) ~ area", jaxreg.datasets.rent())
    >>> fit.labels.columns
    ('area',)
    >>> print(fit.predict({"area": [80, 120]}).round(2))
    [6.36 6.78]
    """
    call = prepare(
        estimator, formula, frame, args, {**options, "weights": weights, "context": context}
    )
    return named(estimator(*call.data, *call.args, **call.options), call.labels)


def prepare(
    estimator: Callable[..., Any], formula: Any, frame: Any, args: tuple, options: dict[str, Any]
) -> Call:
    """Build an estimator's arguments; ``options`` may hold ``weights`` and ``context``."""
    if not callable(estimator):
        raise TypeError(f"estimator must be a function such as jaxreg.ols; got {estimator!r}.")
    if "intercept" in options:
        raise ValueError('The formula sets the intercept; write "y ~ 0 + x" to leave it out.')
    weights, context = options.pop("weights", None), options.pop("context", None) or {}
    takes, source = _takes(estimator), Source(frame)
    skip = [name for name in (weights, options.get("clusters")) if isinstance(name, str)]
    if isinstance(options.get("clusters"), str):
        options["clusters"] = source.labelled(options["clusters"])
    same_rows(**{"the frame": source.frame}, clusters=options.get("clusters"))
    if takes == "system":
        return _system(formula, source, args, weights, skip, context, options)
    return _single(estimator, takes, formula, source, args, weights, skip, context, options)


def named(result: Any, labels: Labels) -> Any:
    """Give a result, and any fit inside it, the names of its formula."""
    if not isinstance(result, Result):
        return result
    inner = getattr(result, "fit", None)
    if isinstance(inner, Fit):
        result = result._replace(fit=with_labels(inner, labels))
    return with_labels(result, labels)


def _single(
    estimator: Callable[..., Any],
    takes: Takes,
    formula: Any,
    source: Source,
    args: tuple[Any, ...],
    weights: Any,
    skip: list[str],
    context: Mapping[str, Any],
    options: dict[str, Any],
) -> Call:
    name, mixed = getattr(estimator, "__name__", "estimator"), takes == "mixed"
    equation = parse(formula, source, context, skip=skip, mixed=mixed)
    has_response = takes not in ("multivariate", "density")
    if has_response != (equation.response is not None):
        form = '"y ~ a + b"' if has_response else '"~ a + b", without a response'
        raise ValueError(f"{name} takes a formula such as {form}; got {formula!r}.")
    designs = [Design(equation.terms, source, context)]
    for term in equation.random:
        designs.append(Design(term.effects, source, context))
        designs.append(Design(term.groups, source, context, grouping=True))
    if has_response:
        designs.append(Design(equation.response, source, context))
    sample = Sample([designs], source, weights, jointly=True)
    design, matrices = designs[0], sample.matrices[0]
    sides = list(zip(designs, matrices, strict=True))[1 : 1 + 2 * len(equation.random)]
    random = components([term.group for term in equation.random], sides, source)

    layout = _layout(name, takes, design)
    encoder = Encoder((design,), layout, sample.dtype, tuple(random.matrices), sample.weighted_by)
    columns = [
        n for j, n in enumerate(design.names) if layout != "partial" or j not in design.smoothers
    ]
    arranged = encoder.arrange(matrices[:1])
    data = list(arranged) if layout == "partial" else [arranged]
    if layout != "curve" and columns:
        # From a frame the estimator takes names for its own warnings.
        data[0] = pd.DataFrame(data[0], columns=columns, index=source.index, copy=False)
    response = None
    if has_response:
        response = _response_name(designs[-1])
        data.append(matrices[-1][:, 0])
    if equation.random:
        data.append(list(random.matrices.values()))
    if random.correlated:
        options["correlated"] = random.correlated

    if sample.weights is not None:
        options["weights"] = sample.weights
    # A function of the user's need not know of intercepts, unless it is to leave one out.
    optional = "intercept" in inspect.signature(estimator).parameters
    if layout == "matrix" and has_response and (optional or not design.intercept):
        options["intercept"] = design.intercept
    elif has_response and not design.intercept:
        raise ValueError(f"{name} always has an intercept, which belongs to its curve.")
    if takes in ("curve", "partial", "additive"):
        args = _with_smoother(design, layout, args, options)
    if options.get("columns") is not None:
        options["columns"] = [_position(column, columns) for column in options["columns"]]
    terms = {term: own for term, own in design.terms.items() if set(own) <= set(columns)}
    labels = Labels(
        tuple(columns), source.index, response, sample.dropped, encoder, terms, source.labelled
    )
    return Call(data, args, options, dataclasses.replace(labels, factors=design.factors))


def _system(
    formulas: Any,
    source: Source,
    args: tuple[Any, ...],
    weights: Any,
    skip: list[str],
    context: Mapping[str, Any],
    options: dict[str, Any],
) -> Call:
    if not isinstance(formulas, Mapping | list | tuple) or not formulas:
        raise TypeError('A system takes a dict of formulas, such as {"demand": "q ~ p", ...}.')
    texts = list(formulas.values() if isinstance(formulas, Mapping) else formulas)
    equations = []
    for text in texts:
        parsed = parse(text, source, context, skip=skip)
        if parsed.response is None:
            raise ValueError(f'Each equation needs a response, as in "y ~ x"; got {text!r}.')
        equations.append(
            [Design(side, source, context) for side in (parsed.terms, parsed.response)]
        )
    available = isinstance(options.get("observed"), str)
    if available and options["observed"] != "available":
        raise ValueError(f"observed must be a mask or 'available'; got {options['observed']!r}.")
    mask: Any = options.get("observed")
    # The estimator checks the mask; a traced one cannot be read.
    readable = np.shape(mask) == (len(source), len(equations)) and not isinstance(mask, Tracer)
    observed = np.asarray(mask, bool) if readable else True
    sample = Sample(equations, source, weights, not available, observed)
    designs = tuple(design for design, _ in equations)
    for design in designs:
        _layout("A system", "system", design)
    names = [_response_name(response) for _, response in equations]
    names = list(map(str, formulas)) if isinstance(formulas, Mapping) else names

    # Equal regressors go as one object, which the estimator then factorises once.
    Xs: list[pd.DataFrame] = []
    for design, (matrix, _) in zip(designs, sample.matrices, strict=True):
        X = pd.DataFrame(matrix, columns=design.names, index=source.index, copy=False)
        Xs.append(next(filter(X.equals, Xs), X))
    Y = pd.DataFrame(np.hstack([y for _, y in sample.matrices]), columns=names, index=source.index)
    options["intercept"] = [design.intercept for design in designs]
    if available:
        options["observed"] = sample.observed
    if sample.weights is not None:
        options["weights"] = sample.weights
    columns: Any = tuple(tuple(design.names) for design in designs)
    response: Any = tuple(names)
    encoder = Encoder(designs, "system", sample.dtype, weights=sample.weighted_by)
    labels = Labels(
        columns, source.index, response, sample.dropped, encoder, column=source.labelled
    )
    return Call([Xs, Y], args, options, labels)


def _takes(estimator: Any) -> Takes:
    """Return the data that an estimator declares; a plain function goes by its parameters."""
    declared = estimator
    while isinstance(declared, functools.partial):
        declared = declared.func
    if hasattr(declared, "takes"):
        return declared.takes
    names = list(inspect.signature(estimator).parameters)
    if names[:1] in ([], ["fit"]):
        raise TypeError("estimator must take data, as jaxreg.ols does; call this one on the fit.")
    guesses: dict[Takes, bool] = {
        "system": names[0] == "Xs",
        "partial": names[:2] == ["Z", "x"],
        "mixed": names[2:3] == ["Z"],
        "curve": names[0] == "x" and "smoother" in names,
        "additive": "smoother" in names,
        "density": names[0] == "x" and "bandwidth" in names and "y" not in names,
        "multivariate": names[0] in ("X", "x") and "y" not in names,
    }
    return next((takes for takes, fits in guesses.items() if fits), "regression")


def _layout(name: str, takes: Takes, design: Design) -> Layout:
    """Tell how an estimator takes its terms, and check that these fit."""
    count, smooth = len(design.names), len(design.smoothers)
    if takes == "partial":
        if smooth != 1 or count < 2:
            raise ValueError(f'{name} takes linear terms and one smooth term: "y ~ z + s(x)".')
        return "partial"
    if takes in ("curve", "density"):
        if count != 1 or design.categorical:
            raise ValueError(f"{name} takes one numeric term; got {design.names}.")
        return "curve"
    if takes == "additive":
        if smooth not in (0, count) or design.categorical:
            raise ValueError(
                f'{name} smooths every term, as in "y ~ s(a) + s(b)"; for linear or categorical '
                "terms beside a smooth one, use partial_linear."
            )
        return "additive"
    if smooth:
        raise ValueError(f"{name} has no smooth terms; use smooth, partial_linear or additive.")
    return "matrix"


def _with_smoother(
    design: Design, layout: Layout, args: tuple[Any, ...], options: dict[str, Any]
) -> tuple[Any, ...]:
    """Put the smoother first: a term's own, else the argument, else a GCV smoothing spline."""
    default = args[0] if args else options.pop("smoother", SmoothingSpline("gcv"))
    own = list(design.smoothers.values())
    if any(smoother is not None for smoother in own):
        chosen = [default if smoother is None else smoother for smoother in own]
        default = chosen if layout == "additive" else chosen[0]
    return default, *args[1:]


def _response_name(design: Design) -> str:
    if design.categorical:
        text = ", ".join(design.columns.names.values())
        raise ValueError(f"The response must be numeric, but {text} holds categories.")
    if len(design.names) != 1:
        raise ValueError(
            f"The response must be one column; got {design.names}. Put arithmetic inside I(), or "
            "give jaxreg.sur one formula for each response."
        )
    return design.names[0]


def _position(column: Any, names: list[str]) -> Any:
    if isinstance(column, str) and column not in names:
        raise ValueError(f"columns names {column!r}, which is not among {names}.")
    return names.index(column) if isinstance(column, str) else column
