"""The regression table of a paper: fits side by side."""

import dataclasses
import difflib
import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np

from jaxreg._base.result import one_response
from jaxreg._inputs import as_choice, as_count
from jaxreg._model import Fit, flat
from jaxreg.report import _footer
from jaxreg.report._covariance import doubtful_tests
from jaxreg.report._instruments import doubtful_instruments
from jaxreg.report._names import check_single
from jaxreg.report._summary import notes as status_notes
from jaxreg.report._table import Summary, Table, number

Terms: TypeAlias = str | re.Pattern[str] | Sequence[str | re.Pattern[str]]
_USUAL_STARS = 0.1, 0.05, 0.01


def compare(
    fits: Mapping[Any, Fit] | Sequence[Fit],
    *,
    digits: int = 4,
    title: str = "",
    keep: Terms | None = None,
    drop: Terms = (),
    order: Terms = (),
    rename: Mapping[str, str] | None = None,
    errors: Literal["beside", "below"] = "beside",
    decimals: int | None = None,
    stars: bool | Sequence[float] = False,
    measures: Sequence[str] | None = None,
    sensitivity: _footer.Question | Sequence[_footer.Question] = (),
    rows: Mapping[str, Any] | None = None,
    notes: str | Sequence[str] = (),
) -> Summary:
    """Set fits side by side, with coefficients matched by name and standard errors in brackets.

    The table names each fit's response, absorbed effects and kind of standard error. It prints,
    shows in a notebook, and has ``to_markdown()`` and ``to_latex()``.

    Args:
        fits: a dict by heading, or a list.
        digits: significant digits of each number.
        title: a caption.
        keep, drop, order: the only coefficients to show, in that order; those to leave out; and
            those to put first. Each entry is a coefficient's name, a term of a formula such as
            ``"C(year)"``, or a compiled regular expression.
        rename: new names for coefficients, responses, absorbed factors and the table's own rows.
            Coefficients of different fits that get one name share a row.
        errors: whether standard errors stand ``"beside"`` their estimates or ``"below"`` them.
        decimals: a fixed number of decimal places, instead of ``digits``.
        stars: the p-values below which an estimate gets one more star; True for 0.1, 0.05, 0.01.
        measures: the fields of the fits to show, such as ``["r2", "aic"]``; by default the usual.
        sensitivity: a coefficient's name, for a row of how few rows flip its sign; or a dict of
            the arguments of ``jaxreg.sensitivity``; or a list of those.
        rows: your own rows by name, each a list with a value for each fit, or a dict by heading.
        notes: sentences to put under the table.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> table = jaxreg.report.compare({"OLS": jaxreg.ols(X, y), "Huber": jaxreg.huber(X, y)})
    >>> print(table.splitlines()[3])
    x0               0.7156 (0.1349)   0.8294 (0.1112)
    """
    named = _by_heading(fits)
    below = as_choice("errors", errors, ("beside", "below")) == "below"
    places = None if decimals is None else as_count("decimals", decimals, 0)
    style = _Style(as_count("digits", digits), places, _as_cutoffs(stars))
    names = _Names(rename or {})
    cells = {heading: style.estimates(fit) for heading, fit in named.items()}
    terms = _Terms(cells, named)
    shown = terms.every if keep is None else terms.find("keep", keep)
    dropped = set(terms.find("drop", drop))
    shown = [name for name in shown if name not in dropped]
    first = [name for name in terms.find("order", order) if name in shown]

    body: list[_footer.Row] = []
    for label, own in _merged(list(dict.fromkeys(first + shown)), cells, names).items():
        pairs = [own.get(heading, ("", "")) for heading in named]
        if below:
            body += [(label, [pair[0] for pair in pairs]), ("", [pair[1] for pair in pairs])]
        else:
            body.append((label, [" ".join(pair).strip() for pair in pairs]))
    models = list(named.values())
    responses = _footer.responses(models, names)
    counts, caveat = _footer.overturning(models, sensitivity, names)
    footer = [
        *_footer.absorbed(models, names),
        *_footer.measures(models, measures, names, style.write),
        *([] if below else responses),
        *_footer.covariances(models, names),
        *counts,
        *_footer.own_rows(rows or {}, list(named), style.write),
    ]
    header = responses if below else []
    names.refuse_unused(terms.every)
    every = header + body + footer
    table = Table(
        [label for label, _ in every],
        {str(heading): [row[j] for _, row in every] for j, heading in enumerate(named)},
        header=len(header),
        footer=len(footer),
        centered=below,
    )
    flags = [
        f"{heading}: {note}"
        for heading, fit in named.items()
        for note in [doubtful_tests(fit, shown), *doubtful_instruments(fit), *status_notes(fit)]
        if note
    ]
    remarks = [notes] if isinstance(notes, str) else list(map(str, notes))
    return Summary._of(title, table, style.legend(), caveat, *flags, *remarks)


@dataclasses.dataclass(frozen=True)
class _Style:
    """How numbers are written."""

    digits: int
    decimals: int | None
    cutoffs: Sequence[float]

    def write(self, value: Any) -> str:
        if self.decimals is None or np.asarray(value).dtype.kind != "f" or not np.isfinite(value):
            return number(value, self.digits)
        text = f"{float(value) + 0.0:.{self.decimals}f}"
        # A number that is not 0 keeps a digit.
        return text if float(text) or not value else number(value, 1)

    def estimates(self, fit: Any) -> dict[str, tuple[str, str]]:
        """Return each coefficient with its stars, and its standard error in brackets."""
        names, coef = fit.coef_names(), np.asarray(flat(fit.coef))
        stderr = np.asarray(flat(getattr(fit, "stderr", np.nan * coef)))
        pvalues = flat(getattr(fit, "pvalues", np.nan * coef)) if self.cutoffs else np.nan * coef
        stars = np.sum(np.asarray(pvalues)[:, None] < np.array(self.cutoffs), axis=1)
        cells: dict[str, tuple[str, str]] = {}
        for j, (name, aliased) in enumerate(
            zip(names, np.asarray(fit.aliased_coef()), strict=True)
        ):
            cells[f"{name}.{j}" if name in cells else name] = (
                "aliased" if aliased and not coef[j] else self.write(coef[j]) + "*" * stars[j],
                "" if np.isnan(stderr[j]) else f"({self.write(stderr[j])})",
            )
        return cells

    def legend(self) -> str | None:
        keys = [f"{'*' * count} p < {cutoff:g}" for count, cutoff in enumerate(self.cutoffs, 1)]
        return f"Standard errors in brackets. {', '.join(keys)}." if keys else None


class _Terms:
    """The coefficients of all fits, and the terms of their formulas."""

    def __init__(self, cells: Mapping[Any, Mapping[str, Any]], fits: Mapping[Any, Fit]) -> None:
        self.every = list(dict.fromkeys(name for one in cells.values() for name in one))
        self._groups = {name: {name} for name in self.every}
        for fit in fits.values():
            for term, columns in (fit.labels.terms or {}).items():
                self._groups.setdefault(term, set()).update(columns)

    def find(self, option: str, wanted: Terms) -> list[str]:
        found: list[str] = []
        for one in [wanted] if isinstance(wanted, str | re.Pattern) else wanted:
            if isinstance(one, re.Pattern):
                matches = list(filter(one.search, self.every))
            else:
                matches = list(filter(self._groups.get(one, set()).__contains__, self.every))
            if not matches:
                raise _unknown(option, one, list(self._groups))
            found += matches
        return found


class _Names:
    """The user's new names, with a record of the old ones that were asked for."""

    def __init__(self, rename: Mapping[str, str]) -> None:
        self._rename, self._asked = rename, list[str]()

    def __call__(self, name: str) -> str:
        self._asked.append(name)
        return str(self._rename.get(name, name))

    def refuse_unused(self, hidden: list[str]) -> None:
        known = self._asked + hidden
        for name in (name for name in self._rename if name not in known):
            raise _unknown("rename", name, known)


def _merged(
    shown: list[str], cells: Mapping[Any, Mapping[str, tuple[str, str]]], names: _Names
) -> dict[str, dict[Any, tuple[str, str]]]:
    """Return the cells by new name and heading."""
    rows: dict[str, dict[Any, tuple[str, str]]] = {}
    for name in shown:
        row = rows.setdefault(label := names(name), {})
        for heading in (heading for heading, own in cells.items() if name in own):
            if heading in row:
                raise ValueError(
                    f"rename gives two coefficients of {heading!r} the name {label!r}."
                )
            row[heading] = cells[heading][name]
    return rows


def _by_heading(fits: Mapping[Any, Fit] | Sequence[Fit]) -> dict[Any, Fit]:
    one_response(fits, "compare")
    if isinstance(fits, Fit):
        raise TypeError("compare takes a list or a dict of fits; got one fit.")
    named = (
        dict(fits) if isinstance(fits, Mapping) else {f"({i + 1})": f for i, f in enumerate(fits)}
    )
    if not named:
        raise ValueError("fits is empty; pass at least one.")
    for heading, fit in named.items():
        check_single("compare", fit)
        if not isinstance(fit, Fit) or not fit.coef_names() or flat(fit.coef).ndim != 1:
            raise TypeError(f"compare takes fits with coefficients; {heading!r} is not one.")
    return named


def _as_cutoffs(stars: bool | Sequence[float]) -> Sequence[float]:
    if isinstance(stars, bool):
        return _USUAL_STARS if stars else ()
    cutoffs = sorted(set(np.ravel(np.asarray(stars, float)).tolist()), reverse=True)
    if not all(0 < cutoff < 1 for cutoff in cutoffs):
        raise ValueError(f"stars must be True, or p-values between 0 and 1; got {stars!r}.")
    return cutoffs


def _unknown(option: str, name: Any, known: list[str]) -> ValueError:
    close = difflib.get_close_matches(str(name), known, 1)
    listed = ", ".join(map(repr, list(dict.fromkeys(known))[:12]))
    hint = f"Did you mean {close[0]!r}?" if close else f"The names start with {listed}."
    return ValueError(f"{option} names {name!r}, which none of the fits has. {hint}")
