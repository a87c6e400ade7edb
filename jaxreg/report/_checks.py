"""Summaries of residual checks and collinearity measures."""

from typing import Any

import numpy as np

from jaxreg import checks
from jaxreg.report._names import coef_names, regressor_names, row_labels
from jaxreg.report._summary import heading, notes, outliers, tabulate
from jaxreg.report._table import Facts, Summary, Table, decimals, number, pvalue


@tabulate.register
def _(check: checks.Check) -> Summary:
    facts: dict[str, Any] = {"Statistic": check.statistic, "p-value": pvalue(check.pvalue)}
    if not np.isnan(check.df).any():
        facts["df"] = ", ".join(map(number, np.atleast_1d(check.df)))
    table = None
    if isinstance(check, checks.LackOfFitCheck):
        columns = {"sum of squares": check.sum_squares, "df": check.table_df}
        table = Table(
            ["lack of fit", "pure error", "residual"], columns | {"mean square": check.mean_squares}
        )
    return Summary._of(
        heading(check.name, check),
        Facts(facts | _details(check)),
        table,
        f"Alternative: {check.alternative}.",
        outliers(check),
        *notes(check),
    )


def _details(check: checks.Check) -> dict[str, Any]:
    if isinstance(check, checks.DurbinWatsonCheck):
        low, high = np.asarray(check.bounds())
        return {
            "Distribution": "exact" if check.exact else "normal",
            "Autocorrelation": check.autocorrelation,
            "d_L at 5 %": low,
            "d_U at 5 %": high,
        }
    if isinstance(check, checks.RunsCheck):
        return {
            "Normal p-value": pvalue(check.normal_pvalue),
            "Expected runs": check.mean,
            "Positive": check.positive,
            "Negative": check.negative,
        }
    if isinstance(check, checks.JarqueBeraCheck):
        return {"Skewness": check.skewness, "Kurtosis": check.kurtosis}
    if isinstance(check, checks.AnscombeCheck):
        return {"T12": check.t12, "p-value of T12": pvalue(check.t12_pvalue), "T11": check.t11}
    return {}


@tabulate.register
def _(result: checks.VarianceInflation) -> Summary:
    table = Table(regressor_names(result, len(result.factors)), {"VIF": result.factors})
    terms = None
    if len(result.df) < len(result.factors):
        columns = {"GVIF": result.generalized, "df": result.df, "GVIF^(1/2df)": result.adjusted}
        terms = Table(row_labels(result, len(result.df)), columns, "By term")
    return Summary._of("Variance inflation factors", table, terms, *notes(result))


@tabulate.register
def _(result: checks.ConditionIndices) -> Summary:
    columns = {
        f"[{i}]": [number(index, 4), *map(decimals, shares)]
        for i, (index, shares) in enumerate(
            zip(np.asarray(result.indices), np.asarray(result.proportions), strict=True)
        )
    }
    table = Table(["condition index", *coef_names(result, len(columns))], columns)
    return Summary._of("Condition indices and variance proportions", table, *notes(result))
