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
from jaxreg._inputs.method import Takes
from jaxreg._model import Fit
from jaxreg._model.dependence import cluster_names
from jaxreg.formula import _groups, _kind
from jaxreg.formula._by import fit_each
from jaxreg.formula._design import Design
from jaxreg.formula._encoder import Encoder, Layout
from jaxreg.formula._parse import Equation, joined, parse, spelled, symbol
from jaxreg.formula._random import components
from jaxreg.formula._sample import Sample
from jaxreg.formula._source import Source
from jaxreg.formula._subsets import Split
from jaxreg.generalized.internal import takes_labels
from jaxreg.smoothing import SmoothingSpline


class Call(NamedTuple):
    """An estimator's data, its other arguments, and the names for its result."""

    data: list[Any]
    args: tuple
    options: dict[str, Any]
    labels: Labels


class Request(NamedTuple):
    """What every equation of a call is read with.

    Attributes:
        skip: the columns that options name, which ``.`` leaves out.
        unlabelled: by column, the rows that have no cluster or the like.
    """

    source: Source
    weights: Any
    context: Mapping[str, Any]
    skip: list[str]
    unlabelled: dict[str, np.ndarray]

    def parse(self, formula: Any) -> Equation:
        return parse(formula, self.source, self.context, skip=self.skip)

    def design(self, *terms: Any, grouping: bool = False) -> Design:
        return Design(joined(*terms), self.source, self.context, grouping)

    def frame(self, matrix: np.ndarray, names: Sequence[str]) -> pd.DataFrame:
        """Name a matrix's columns, which the estimator then uses in its own warnings."""
        return pd.DataFrame(matrix, columns=list(names), index=self.source.index, copy=False)


def fit(
    estimator: Callable[..., Any],
    formula: str | Mapping[str, str] | Sequence[str],
    frame: Any,
    *args: Any,
    weights: Any = None,
    context: Mapping[str, Any] | None = None,
    by: str | Sequence[str] | None = None,
    window: int | None = None,
    min_rows: int | None = None,
    order_by: str | None = None,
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
            formulas by equation name. ``"y ~ x + [price ~ tax] | firm + year"`` passes
            ``endogenous``, ``instruments`` and ``absorb``, and ``offset(log(t))`` an ``offset``.
        frame: a pandas or polars frame, a dict of columns, or a bundled data set.
        args, options: the estimator's other arguments. ``columns``, ``clusters`` and ``time`` take
            names. For ``sur``, ``observed="available"`` lets each equation keep all its own
            complete rows, and ``instruments`` may be terms, such as ``"~ income + cost"``.
        weights: a column name, or ``(n,)`` precision weights.
        context: further functions and constants that the formula may name.
        by: a column's name, or several. Each group is then fitted by itself, all in one batch, and
            the result is a ``GroupedFit``. Terms such as ``center(x)`` are learnt once, from all.
        window: fit each row with those before it, so many in all, within any groups.
        min_rows: the fewest complete rows that are fitted; by default 1, or a whole ``window``.
        order_by: the column that orders the rows of groups and windows; by default the frame does.

    >>> fit = jaxreg.formula.fit(jaxreg.ols, "log(rent) ~ area", jaxreg.datasets.rent())
    >>> fit.labels.columns
    ('area',)
    >>> print(fit.predict({"area": [80, 120]}).round(2))
    [6.36 6.78]
    """
    run = functools.partial(_run, estimator)
    options |= {"weights": weights, "context": context}
    asked = {"by": by, "window": window, "min_rows": min_rows, "order_by": order_by}
    asked = {name: value for name, value in asked.items() if value is not None}
    if asked and callable(estimator):
        # An estimator of the user's keeps an option of its own that has one of these names.
        own = asked.keys() & inspect.signature(estimator).parameters
        options |= {name: asked.pop(name) for name in own}
    if not asked:
        return run(prepare(estimator, formula, frame, args, options))
    split, source = Split.of(estimator, **asked), Source(frame)
    call = prepare(estimator, formula, source.frame, args, options, keys=split.columns)
    return fit_each(run, call, source, split)


def _run(estimator: Callable[..., Any], call: Call) -> Any:
    return named(estimator(*call.data, *call.args, **call.options), call.labels)


def prepare(
    estimator: Callable[..., Any],
    formula: Any,
    frame: Any,
    args: tuple,
    options: dict[str, Any],
    resampled: Any = None,
    keys: Sequence[str] = (),
) -> Call:
    """Build an estimator's arguments; ``options`` may hold ``weights`` and ``context``.

    ``resampled`` are the clusters of a refit, in which every fitted row needs a label too.
    So it does in the columns ``keys``, which split the frame.
    """
    if not callable(estimator):
        raise TypeError(f"estimator must be a function such as jaxreg.ols; got {estimator!r}.")
    if "intercept" in options:
        raise ValueError('The formula sets the intercept; write "y ~ 0 + x" to leave it out.')
    weights, context = options.pop("weights", None), options.pop("context", None) or {}
    takes, source = _kind.declared(estimator), Source(frame)
    skip = [name for name in (weights, options.get("offset")) if isinstance(name, str)]
    unlabelled = _groups.missing_labels("clusters", _groups.from_frame(resampled, source), source)
    skip += keys
    unlabelled |= {key: source.labelled(key).isna().to_numpy() for key in keys}
    for option in (name for name in _groups.OPTIONS if options.get(name) is not None):
        names = _groups.named_columns(options[option], source)
        # An estimator of the user's may mean something else by time.
        if option != "time" or all(map(source.find, names)):
            skip += names
            options[option] = _groups.from_frame(options[option], source)
            unlabelled |= _groups.missing_labels(option, options[option], source)
    request = Request(source, weights, context, skip, unlabelled)
    if takes == "system" or (takes is None and isinstance(formula, Mapping | list | tuple)):
        return _system(formula, request, args, options)
    return _single(estimator, takes, formula, request, args, options)


def named(result: Any, labels: Labels) -> Any:
    """Give a result, and any fit inside it, the names of its formula."""
    if not isinstance(result, Result):
        return result
    # The estimator is what numbers the levels of absorbed factors.
    labels = dataclasses.replace(labels, absorbed=labels.absorbed or result.labels.absorbed)
    inner = getattr(result, "fit", None)
    if isinstance(inner, Fit):
        result = result._replace(fit=with_labels(inner, labels))
    return with_labels(result, labels)


def _single(
    estimator: Callable[..., Any],
    takes: Takes | None,
    formula: Any,
    request: Request,
    args: tuple[Any, ...],
    options: dict[str, Any],
) -> Call:
    name, source, equation = _kind.name_of(estimator), request.source, request.parse(formula)
    takes = takes or _kind.written(equation, estimator)
    has_response = takes not in ("multivariate", "density")
    if has_response != (equation.response is not None):
        form = '"y ~ a + b"' if has_response else '"~ a + b", without a response'
        raise ValueError(f"{name} takes a formula such as {form}; got {formula!r}.")
    if equation.random and takes != "mixed":
        raise ValueError(f"{name} has no random terms, such as (1 | g); only mixed_model has.")
    unlabelled = request.unlabelled
    if equation.absorbed:
        _kind.require_option(estimator, "absorb", "the factors after |", "add them as C(g)")
        _set(options, absorb=tuple(_groups.factor(one, source) for one in equation.absorbed))
        unlabelled = unlabelled | _groups.missing_labels("absorb", options["absorb"], source)

    designs = [request.design(equation.terms, equation.endogenous)]
    offsets = _offsets(estimator, equation, request, options)
    for term in equation.random:
        designs += [request.design(term.effects), request.design(term.groups, grouping=True)]
    if instrumented := len(equation.endogenous) > 0:
        _kind.require_option(estimator, "instruments", "[price ~ tax]", "use jaxreg.iv")
        designs.append(request.design(equation.terms, equation.instruments))
    elif "endogenous" not in options:
        _kind.require_no_instruments(estimator, formula)
    if has_response:
        designs.append(request.design(equation.response))
    sample = Sample([designs + offsets], source, request.weights, True, unlabelled)
    design, matrices = designs[0], sample.matrices[0][: len(designs)]
    if offsets:
        if offsets[0].categorical:
            raise ValueError(f"An offset must be numeric; got {', '.join(offsets[0].terms)}.")
        options["offset"] = sample.matrices[0][-1].sum(axis=1)
    sides = list(zip(designs, matrices, strict=True))[1 : 1 + 2 * len(equation.random)]
    random = components([term.group for term in equation.random], sides, source)

    layout = _layout(name, takes, design)
    encoder = Encoder(
        (design,),
        layout,
        sample.dtype,
        tuple(random.matrices),
        sample.weighted_by,
        equation.absorbed or _named_factors(options.get("absorb"), request.skip),
        *offsets,
    )
    columns = [
        n for j, n in enumerate(design.names) if layout != "partial" or j not in design.smoothers
    ]
    arranged = encoder.arrange(matrices[:1])
    data = list(arranged) if layout == "partial" else [arranged]
    if layout != "curve" and columns:
        data[0] = request.frame(data[0], columns)
    if instrumented:
        every, own = request.frame(matrices[-2], designs[-2].names), design.width(equation.terms)
        _set(options, endogenous=data[0].iloc[:, own:], instruments=every.iloc[:, own:])
        data[0] = data[0].iloc[:, :own]
    response = None
    if has_response:
        response = _response_name(designs[-1], _is_binary(estimator, args, options))
        data.append(matrices[-1][:, -1])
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
    if smooth := takes in ("curve", "partial", "additive"):
        args = _with_smoother(design, layout, args, options)
    _kind.require_data(estimator, len(data) + (smooth and bool(args)), formula)
    if options.get("columns") is not None:
        options["columns"] = [_position(column, columns) for column in options["columns"]]
    terms = {term: own for term, own in design.terms.items() if set(own) <= set(columns)}
    labels = Labels(
        tuple(columns), source.index, response, sample.dropped, encoder, terms, source.labelled
    )
    by = cluster_names(options.get("clusters"), range(len(source)))
    labels = dataclasses.replace(labels, factors=design.factors, clustered_by=by)
    return Call(data, args, options, labels)


def _offsets(
    estimator: Callable[..., Any], equation: Equation, request: Request, options: dict[str, Any]
) -> list[Design]:
    """Return the design of any ``offset(...)`` terms, or of the column that the option names."""
    terms = equation.offsets
    if len(terms):
        _kind.require_option(
            estimator, "offset", "an offset", "take it from the response, as in I(y - z) ~ x"
        )
        _set(options, offset=None)
    elif isinstance(column := options.get("offset"), str):
        request.source.column(column)
        terms = request.parse(f"~ offset({symbol(column)})").offsets
    return [request.design(terms)] if len(terms) else []


def _is_binary(estimator: Callable[..., Any], args: tuple, options: dict[str, Any]) -> bool:
    """Tell whether a call names a family whose response may be two labels."""
    try:
        call = inspect.signature(estimator).bind_partial(None, None, *args)
    except TypeError:
        return False
    call.apply_defaults()
    return takes_labels(options.get("family", call.arguments.get("family")))


def _set(options: dict[str, Any], **written: Any) -> None:
    """Add the options that a formula spells out."""
    for name in (name for name in written if options.get(name) is not None):
        raise ValueError(f"The formula already gives {name}; leave that argument out.")
    options.update(written)


def _named_factors(absorb: Any, named: list[str]) -> tuple[tuple[str, ...], ...]:
    """Return the columns of absorbed factors, if all were passed by name."""
    names: list[Any] = [
        getattr(one, "name", None) for one in (absorb if isinstance(absorb, tuple) else [absorb])
    ]
    return tuple((name,) for name in names) if {*names} <= {*named} else ()


def _system(formulas: Any, request: Request, args: tuple, options: dict[str, Any]) -> Call:
    if not isinstance(formulas, Mapping | list | tuple) or not formulas:
        raise TypeError('A system takes a dict of formulas, such as {"demand": "q ~ p", ...}.')
    texts = list(formulas.values() if isinstance(formulas, Mapping) else formulas)
    source, parsed = request.source, list(map(request.parse, texts))
    for text, one in zip(texts, parsed, strict=True):
        if one.response is None:
            raise ValueError(f'Each equation needs a response, as in "y ~ x"; got {text!r}.')
        if one.random or one.absorbed or len(one.offsets):
            raise ValueError(f"A system has no random or absorbed terms, or offsets; got {text!r}.")
    equations = [
        [request.design(one.terms, one.endogenous), request.design(one.response)] for one in parsed
    ]
    # All equations share the instruments, and every exogenous term is one.
    shared = None
    if any(len(one.endogenous) for one in parsed):
        _set(options, instruments=None)
        shared = request.design(_exogenous(parsed))
    elif isinstance(options.get("instruments"), str):
        shared = request.design(request.parse(options["instruments"]).terms)
    if shared is not None:
        equations[0].append(shared)
    available = isinstance(options.get("observed"), str)
    if available and options["observed"] != "available":
        raise ValueError(f"observed must be a mask or 'available'; got {options['observed']!r}.")
    mask: Any = options.get("observed")
    # The estimator checks the mask; a traced one cannot be read.
    readable = np.shape(mask) == (len(source), len(equations)) and not isinstance(mask, Tracer)
    observed = np.asarray(mask, bool) if readable else True
    sample = Sample(equations, source, request.weights, not available, request.unlabelled, observed)
    if shared is not None:
        equations[0].pop()
        options["instruments"] = request.frame(sample.matrices[0].pop(), shared.names)
    designs = tuple(design for design, _ in equations)
    for design in designs:
        _layout("A system", "system", design)
    names = [_response_name(response) for _, response in equations]
    names = list(map(str, formulas)) if isinstance(formulas, Mapping) else names

    # Equal regressors go as one object, which the estimator then factorises once.
    Xs: list[pd.DataFrame] = []
    for design, (matrix, _) in zip(designs, sample.matrices, strict=True):
        X = request.frame(matrix, design.names)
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


def _exogenous(equations: list[Equation]) -> list[Any]:
    """Return the terms of a system that no equation explains or instruments, the constant first."""
    inside = [term for one in equations for term in (*(one.response or ()), *one.endogenous)]
    terms = [term for one in equations for term in (*one.terms, *one.instruments)]
    for term in (term for term in terms if term in inside):
        raise ValueError(
            f"{spelled(str(term))} is endogenous in the system; put it before the ~ in brackets "
            "wherever it is a regressor."
        )
    return sorted(terms, key=lambda term: term.degree)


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


def _response_name(design: Design, binary: bool = False) -> str:
    """Name the response; that of a ``binary`` one is its second category's dummy."""
    if design.categorical:
        text = ", ".join(design.columns.names.values())
        if binary and len(design.names) == 2 and len(design.terms) == 1:
            return design.names[1]
        if binary:
            raise ValueError(
                f"A binary response has two categories, but {text} has {len(design.names)}; "
                f'write I({text} == "label") ~ x.'
            )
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
