"""What a fit says on the scale of its variables: marginal means and average effects."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxreg._base import FitWarning
from jaxreg._base.status import warn
from jaxreg._inputs import as_choice, as_setting
from jaxreg._model import Fit, LinearFit
from jaxreg._model.inference import has_link, through_link
from jaxreg._numerics import t_interval, t_pvalues
from jaxreg.formula._averages import Averages, Linearized, averages_of, link_derivatives
from jaxreg.formula._encoder import Encoder
from jaxreg.formula._functions import BEYOND_KNOTS
from jaxreg.formula._variables import Variables, combinations, with_values
from jaxreg.report.internal import check_single

Average = Literal["equal", "proportional", "observed"]
Scale = Literal["response", "link"]


def marginal_means(
    fit: Fit,
    term: str | Sequence[str],
    *,
    at: Mapping[str, Any] | None = None,
    average: Average = "equal",
    scale: Scale = "response",
    level: float = 0.95,
    equation: str | None = None,
) -> pd.DataFrame:
    """Estimate the mean response at each level of a term, averaged over the other variables.

    Standard errors follow from the fit's own covariance by the delta method. The defaults are those
    of R's emmeans. See Searle, Speed and Milliken (1980).

    Args:
        fit: a result of ``formula.fit``.
        term: a variable's name, or several as a list or as ``"a:b"``. A number is at its mean,
            unless it has only two values or is in ``at``.
        at: the values of any variables, such as ``{"area": [80, 120]}``; each gets its own rows.
        average: ``"equal"`` averages the linear predictor over all combinations of the other
            categories, with other numbers at their means. ``"proportional"`` weights those as
            the data do. ``"observed"`` averages the predictions for the fitted rows, by their
            weights, with only the term changed.
        scale: ``"link"`` leaves out the inverse link. A transformed response stays transformed.
        level: the coverage of the limits.
        equation: the name of one equation of a system.

    Returns:
        A frame by the term's levels, with ``estimate``, ``stderr``, ``df``, ``low`` and ``high``.
        A mean that the data cannot determine, as over an empty cell, is NaN.

    >>> fit = jaxreg.formula.fit(jaxreg.ols, "rent ~ area", jaxreg.datasets.rent())
    >>> jaxreg.formula.marginal_means(fit, "area", at={"area": [80, 120]}).shape
    (2, 5)
    """
    variables, model = read("marginal_means", fit, equation)
    linked = as_choice("scale", scale, ("response", "link")) == "response"
    by_rows = as_choice("average", average, ("equal", "proportional", "observed")) == "observed"
    if isinstance(term, str):
        term = [term] if term in variables.names else [one.strip() for one in term.split(":")]
    values = {name: variables.typical(name) for name in variables.check("term", term)}
    values |= _as_values(at, variables)
    if not values:
        raise ValueError(f"term is empty; name some of {variables.names}.")
    frame, shares = (
        variables.observed() if by_rows else variables.grid(list(values), average == "proportional")
    )
    cells = combinations(values)
    means = [
        model.mean(with_values(frame, cell), shares, linked and by_rows)
        for cell in cells.to_dict("records")
    ]
    table = _table("marginal_means", fit, model, means, level).drop(columns="pvalue")
    if linked and not by_rows and isinstance(fit, LinearFit) and has_link(fit):
        # Limits that pass through the link stay within the range of a mean.
        eta, ends = (table[part].to_numpy(fit.coef.dtype) for part in ("estimate", ["low", "high"]))
        mean, slope, _ = np.asarray(link_derivatives(fit, eta), float)
        table[["low", "high"]] = np.asarray(through_link(fit, eta, ends), float)
        table["estimate"], table["stderr"] = mean, np.abs(slope) * table["stderr"]
    return table.set_axis(cells.set_index(list(values)).index)


def average_effects(
    fit: Fit,
    terms: str | Sequence[str] | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    scale: Scale = "response",
    level: float = 0.95,
    equation: str | None = None,
) -> pd.DataFrame:
    """Average, over the fitted rows and by their weights, what each variable does to the mean.

    A number's effect is the derivative through every term that holds it, lags included. A
    category's is the change from its first level to each other one, and so is that of a number with
    only two values. Standard errors are by the delta method, with the rows held fixed.
    See Wooldridge (2010, section 15.6).

    Args:
        fit: a result of ``formula.fit``.
        terms: the variables' names; by default all but those of an offset.
        at: values to give some variables in every row; each combination gets its own effects.
        scale, level, equation: as in ``marginal_means``.

    Returns:
        A frame by ``term``, with the columns of ``marginal_means`` and ``pvalue``.

    >>> fit = jaxreg.formula.fit(jaxreg.ols, "rent ~ log(area)", jaxreg.datasets.rent())
    >>> list(jaxreg.formula.average_effects(fit).index)
    ['area']
    """
    variables, model = read("average_effects", fit, equation)
    linked = as_choice("scale", scale, ("response", "link")) == "response"
    names = variables.regressors if terms is None else [terms] if isinstance(terms, str) else terms
    if not (names := variables.check("terms", names)):
        raise ValueError("There is no variable whose effect could be averaged.")
    (data, shares), cells = variables.observed(), combinations(_as_values(at, variables))
    labels, effects = [], []
    for cell in cells.to_dict("records") or [{}]:
        frame = with_values(data, cell)
        for name in names:
            if name not in variables.levels:
                labels.append((*cell.values(), name))
                effects.append(_slope(model, frame, shares, linked, variables, name))
                continue
            first, *others = levels = variables.levels[name]
            base, *means = (
                model.mean(with_values(frame, {name: one}), shares, linked) for one in levels
            )
            labels += [(*cell.values(), f"{name}: {_text(one)} - {_text(first)}") for one in others]
            effects += [mean.minus(base) for mean in means]
    index = pd.MultiIndex.from_tuples(labels, names=[*cells, "term"])
    table = _table("average_effects", fit, model, effects, level)
    return table.set_axis(index if index.nlevels > 1 else index.get_level_values(0))


def read(name: str, fit: Any, equation: str | None) -> tuple[Variables, Averages]:
    """Return the variables and averages of one equation of a fit from a formula."""
    check_single(name, fit)
    if not isinstance(fit, Fit) or not isinstance(fit.labels.encode, Encoder):
        raise TypeError(f"{name} takes a regression fit from jaxreg.formula.fit.")
    place = 0
    if fit.labels.encode.layout == "system":
        equations: list[Any] = list(fit.labels.response or ())
        place = equations.index(as_choice("equation", equation, equations))
    elif equation is not None:
        raise ValueError(f"equation is for systems, and a {type(fit).__name__} has only one.")
    variables = Variables(fit, place)
    return variables, averages_of(fit, place, variables)


def _as_values(at: Mapping[str, Any] | None, variables: Variables) -> dict[str, list[Any]]:
    if not isinstance(at := {} if at is None else at, Mapping):
        raise TypeError(f'at must be a dict, such as {{"x": [1, 2]}}; got a {type(at).__name__}.')
    values = {
        name: pd.Series(np.asarray(at[name]) if np.ndim(at[name]) else [at[name]]).tolist()
        for name in variables.check("at", list(at))
    }
    for name in (name for name, own in values.items() if not own or pd.isna(own).any()):
        raise ValueError(f"at[{name!r}] must hold at least one value, and no missing one.")
    return values


def _slope(
    model: Averages,
    frame: pd.DataFrame,
    shares: np.ndarray,
    linked: bool,
    variables: Variables,
    name: str,
) -> Linearized:
    """Average the derivative in one variable, by central differences of the terms."""
    fitted = variables.values(name)
    if fitted.dtype.kind in "mM":
        raise ValueError(
            f"{name} holds dates, which have no unit for a slope; leave it out of terms."
        )
    x, spread = frame[name].to_numpy(float), fitted.std() or 1.0
    # A positive variable may be under a logarithm, and must stay positive.
    unit = np.clip(np.abs(x), model.step * spread, spread) if fitted.min() > 0 else spread
    # Rows that read one another must all move alike.
    unit = np.nanmin(unit) if variables.lagged else unit

    def difference(step: float) -> Linearized:
        low, high = x - step * unit, x + step * unit
        frames = [with_values(frame, {name: one}) for one in (low, high)]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", BEYOND_KNOTS)
            return model.slope(frames, high - low, shares, linked)

    slope, wider = difference(model.step), difference(2 * model.step)
    # Across a jump the quotient halves, and dwarfs the terms themselves, as rounding does not.
    change = np.abs(slope.gradient - wider.gradient).sum()
    if change > 0.05 * np.abs(slope.gradient).sum() and (
        change * spread > 0.01 * np.abs(model.mean(frame, shares, linked).gradient).sum()
    ):
        raise ValueError(
            f"A term jumps at some fitted values of {name}, so it has no slope there. Leave it out "
            "of terms, and compare chosen values by marginal_means(at=)."
        )
    return slope


def _table(
    name: str, fit: Fit, model: Averages, estimates: list[Linearized], level: float
) -> pd.DataFrame:
    dtype = fit.weights.dtype
    coverage = as_setting("level", level, dtype, above=0, below=1)
    stderr, df, known = model.errors(np.stack([one.gradient for one in estimates]))
    if not known.all():
        warn(
            f"{name}: the fitted rows cannot determine {np.sum(~known)} of the {len(known)} "
            "estimates, as when a cell has no data, a column is aliased or the data are separated, "
            "so those are NaN.",
            FitWarning,
        )
    values, stderr = (np.where(known, a, np.nan) for a in ([e.value for e in estimates], stderr))
    typed: tuple[Any, Any, Any] = values.astype(dtype), stderr.astype(dtype), df.astype(dtype)
    low, high = np.asarray(t_interval(*typed, coverage), np.float64).T
    columns = {"estimate": values, "stderr": stderr, "df": df, "low": low, "high": high}
    return pd.DataFrame(columns | {"pvalue": np.asarray(t_pvalues(*typed), np.float64)})


def _text(level: Any) -> str:
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)
