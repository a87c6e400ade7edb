"""Summaries of fits of several responses."""

from typing import Any

import numpy as np

from jaxreg._model.responses import MultiResponseFit
from jaxreg.linear import MultiOLSFit
from jaxreg.penalized import MultiLassoFit, MultiRidgeFit
from jaxreg.report._penalized import factor_note, lasso_name
from jaxreg.report._summary import notes, row_facts, tabulate
from jaxreg.report._table import Facts, Summary, Table

_MOST_RESPONSES = 6
"""The coefficients of so many fit side by side."""


@tabulate.register
def _(fit: MultiOLSFit) -> Summary:
    facts = {"Residual df": fit.df_resid, "Covariance": fit.cov_type}
    measures = {"R-squared": fit.r2, "adjusted": fit.adj_r2}
    return _summary(fit, "Least squares", facts, measures, None)


@tabulate.register
def _(fit: MultiRidgeFit) -> Summary:
    facts = {"Penalty": fit.penalty, "Effective df": fit.edf}
    measures = {"GCV": fit.gcv, "PRESS": fit.press}
    return _summary(fit, "Ridge regression", facts, measures, factor_note(fit))


@tabulate.register
def _(fit: MultiLassoFit) -> Summary:
    facts = {"Penalty": fit.penalty, "L1 ratio": fit.l1_ratio}
    measures = {"slopes not 0": fit.nonzero, "objective": fit.objective}
    return _summary(fit, lasso_name(fit), facts, measures, factor_note(fit))


def _summary(
    fit: MultiResponseFit,
    method: str,
    facts: dict[str, Any],
    measures: dict[str, Any],
    note: str | None,
) -> Summary:
    names, count = fit.response_names(), fit.response_count
    # Repeated names must not overwrite each other.
    heads = [name if names.count(name) == 1 else f"{name}.{j}" for j, name in enumerate(names)]
    coef = dict(zip(heads[:_MOST_RESPONSES], np.asarray(fit.coef).T, strict=False))
    title = "Coefficients" + (f" of the first {len(coef)} responses" if len(coef) < count else "")
    columns = {name: np.asarray(one) for name, one in ({"scale": fit.scale} | measures).items()}
    return Summary._of(
        f"{method}: {count} responses",
        Facts(row_facts(fit) | facts),
        Table(fit.coef_names(), coef, title),
        Table(names, columns, "", "response"),
        note,
        "fit.response(j).summary() has the details of response j.",
        *notes(fit),
    )
