"""The answer of ``sensitivity``, as sentences."""

import numpy as np

from jaxreg._model import flat
from jaxreg.diagnostics import OverturnRate, Sensitivity
from jaxreg.diagnostics.internal import dropped_units
from jaxreg.report._names import coef_names, list_rows
from jaxreg.report._summary import notes, tabulate
from jaxreg.report._table import Summary, number, percent


def unit_name(result: Sensitivity) -> str:
    """Say what is dropped."""
    return "row" if dropped_units(result) is None else "cluster"


def _counted(count: int, unit: str) -> str:
    return f"{count:,} {unit}{'s' * (count != 1)}"


def _estimate(coef: float, stderr: float) -> str:
    return number(coef, 4) + ("" if np.isnan(stderr) else f" (s.e. {number(stderr, 4)})")


def _separating(result: Sensitivity) -> str | None:
    """Name the set without which the data are separated, if the search met one."""
    named, marked = result, np.asarray(result.separating)
    if not marked.any():
        return None
    if (groups := dropped_units(result)) is not None:
        named, marked = groups, np.isin(np.arange(groups.count), np.asarray(groups.codes)[marked])  # type: ignore[assignment]
    count = _counted(int(marked.sum()), unit_name(result))
    return f"Dropping {count} separates the data: {list_rows(named, marked, 30)}."


@tabulate.register
def _(result: Sensitivity) -> Summary:
    fit, j, unit, groups = result.fit, int(result.column), unit_name(result), dropped_units(result)
    name, before = coef_names(result, len(result.coef))[j], np.asarray(flat(fit.coef))[j]
    stderr = np.asarray(flat(getattr(fit, "stderr", np.nan * np.asarray(result.coef))))[j]
    level, bound = f"at the {100 * float(result.alpha):g} % level", int(result.lower_bound)
    effect = f"changes the sign of {name}"
    if result.change == "significant_sign":
        effect = f"makes {name} significant with the other sign {level}"
    elif result.change == "significance":
        significant = np.asarray(flat(fit.pvalues))[j] < float(result.alpha)
        effect = f"makes {name} {'no longer ' * bool(significant)}significant {level}"
    proof = f"No set of fewer than {_counted(bound, unit)} can."
    if bound == 1:
        proof = "There is no proof beyond the trivial lower bound of 1."
    if not result.found:
        most = _counted(int(result.max_rows), unit)
        answer = f"No set of up to {most} was found whose removal {effect}"
        return Summary._of(
            "",
            f"{answer}; raise max_rows to look further. {proof}",
            _separating(result),
            *notes(result),
        )

    count, used, dropped = (
        int(result.count),
        np.asarray(fit.weights) > 0,
        np.asarray(result.dropped),
    )
    total, listed = int(used.sum()), list_rows(result, dropped, 30)
    if groups is not None:
        codes = np.asarray(groups.codes)
        total = len(np.unique(codes[used]))
        listed = list_rows(groups, np.isin(np.arange(groups.count), codes[dropped]), 30)
    after = _estimate(np.asarray(result.coef)[j], np.asarray(result.stderr)[j])
    return Summary._of(
        "",
        f"Dropping {count:,} of {_counted(total, unit)} ({number(100 * count / total, 2)} %) "
        f"{effect}: the estimate goes from {_estimate(before, stderr)} to {after}. "
        + ("No smaller set can." if bound == count else proof),
        f"{unit.capitalize()}{'s' * (count > 1)}: {listed}.",
        _separating(result),
        *notes(result),
    )


@tabulate.register
def _(result: OverturnRate) -> Summary:
    rate, error = percent(result.rate), percent(result.mcse)
    return Summary._of(
        "",
        f"Clean data from the fitted model are overturned by a set of size at most "
        f"{int(result.count):,} in {rate} of {len(result.counts):,} replicates "
        f"(Monte Carlo error {error}).",
        *notes(result),
    )
