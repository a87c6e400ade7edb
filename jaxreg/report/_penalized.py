"""Summaries of ridge and LASSO fits and paths."""

from typing import Any

import numpy as np

from jaxreg.penalized import LassoFit, RidgeFit
from jaxreg.penalized.internal import Path
from jaxreg.report._summary import fit_summary, heading, notes, tabulate
from jaxreg.report._table import Summary, Table, number

_PATH_LINES = 12


@tabulate.register
def _(fit: RidgeFit) -> Summary:
    facts = {
        "Penalty": fit.penalty,
        "Effective df": fit.edf,
        "Residual scale": fit.scale,
        "GCV": fit.gcv,
        "PRESS": fit.press,
    }
    return fit_summary(fit, "Ridge regression", facts, factor_note(fit))


@tabulate.register
def _(fit: LassoFit) -> Summary:
    facts = {
        "Penalty": fit.penalty,
        "L1 ratio": fit.l1_ratio,
        "Slopes not 0": fit.nonzero,
        "Residual scale": fit.scale,
        "Objective": fit.objective,
        "Relative gap": number(fit.gap, 2),
        "Iterations": fit.iterations,
    }
    return fit_summary(fit, lasso_name(fit), facts, factor_note(fit))


def lasso_name(fit: Any) -> str:
    """Name the method by its ``l1_ratio``."""
    return "LASSO" if float(fit.l1_ratio) == 1 else "Elastic net"


def factor_note(fit: Any) -> str | None:
    """Say so if the slopes are not penalised alike."""
    if fit.penalty_factors is None:
        return None
    factors = np.asarray(fit.penalty_factors)
    return (
        f"Penalty factors run from {factors.min():g} to {factors.max():g}, and leave "
        f"{np.sum(factors == 0)} of {len(factors)} slopes free."
    )


@tabulate.register
def _(path: Path) -> Summary:
    count = int(getattr(path, "count", len(path.penalties)))
    lines = np.unique(np.linspace(0, max(count - 1, 0), _PATH_LINES).round().astype(int))
    slopes = np.asarray(path.coef)[lines, int(path.intercept) :]
    columns = {"slopes not 0": np.count_nonzero(slopes, axis=1)}
    for name in ("rss", "edf", "gcv", "press"):
        if hasattr(path, name):
            columns[name] = np.asarray(getattr(path, name))[lines]
    penalties = [number(penalty) for penalty in np.asarray(path.penalties)[lines]]
    table = Table(penalties, columns, f"{len(lines)} of {count} penalties", "penalty")
    return Summary._of(heading(type(path).__name__, path), table, *notes(path))
