"""Summaries of two-stage least squares and its tests."""

import warnings
from typing import Any

import numpy as np

from jaxreg._base import FitWarning
from jaxreg.linear import AndersonRubinSet, FirstStage, IVFit, OveridentificationTest
from jaxreg.linear.internal import weakness
from jaxreg.report._covariance import covariance_facts, doubtful_tests
from jaxreg.report._summary import coefficients, heading, notes, row_facts, tabulate
from jaxreg.report._table import Facts, Summary, Table, number, pvalue


@tabulate.register
def _(fit: IVFit) -> Summary:
    facts = row_facts(fit) | {
        "Residual df": fit.df_resid,
        "Residual scale": fit.scale,
        "R-squared": fit.r2,
        "Instruments": fit.instruments.shape[1],
        "Covariance": fit.cov_type,
    }
    with warnings.catch_warnings():
        # A test that is undefined shows as NaN.
        warnings.simplefilter("ignore", FitWarning)
        tests = _tests(fit) if np.isfinite(fit.scale) else ()
    return Summary._of(
        heading("Two-stage least squares", fit),
        Facts(facts | covariance_facts(fit)),
        coefficients(fit),
        *tests,
        f"The effects of {' and '.join(fit.absorbed)} are absorbed." if fit.absorbed else None,
        doubtful_tests(fit),
        *notes(fit),
    )


def _tests(fit: IVFit) -> tuple[Any, ...]:
    stage, hausman = fit.first_stage(), fit.wu_hausman()
    names, df = stage.labels.rows or (), _df(stage)
    rows = {
        f"first-stage F, {name}": (F, df, p)
        for name, F, p in zip(
            names, np.asarray(stage.statistic), np.asarray(stage.pvalue), strict=True
        )
    }
    rows["Wu-Hausman F"] = hausman.statistic, _df(hausman), hausman.pvalue
    name, agree = ("Sargan", fit.sargan()) if fit.dependence() is None else ("Hansen", fit.hansen())
    if agree.df:
        rows[f"{name} chi-square"] = agree.statistic, str(int(agree.df)), agree.pvalue
    statistics, dfs, pvalues = zip(*rows.values(), strict=True)
    columns = {"statistic": np.array(statistics), "df": dfs, "p-value": [*map(pvalue, pvalues)]}
    single = _in_words(fit.anderson_rubin()) if fit.endogenous == 1 else None
    return Table(list(rows), columns, "Tests of the instruments"), single, *_doubts(stage)


def doubtful_instruments(fit: Any) -> list[str]:
    """Say if a fit has instruments that are weak, or whose strength cannot be tested."""
    if not isinstance(fit, IVFit) or not np.isfinite(fit.scale):
        return []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return _doubts(fit.first_stage())


def _doubts(stage: FirstStage) -> list[str]:
    return [*filter(None, [weakness(stage)]), *(f"First stage: {note}" for note in notes(stage))]


def _df(test: Any) -> str:
    return f"{int(test.df)}, {float(test.df_resid):.1f}".removesuffix(".0")


def _in_words(found: AndersonRubinSet) -> str:
    names, column = found.labels.coefficients, int(found.column)
    pieces = [piece for piece in np.asarray(found.intervals) if not np.isnan(piece[0])]
    text = " and ".join(f"{number(low)} to {number(high)}" for low, high in pieces) or "undefined"
    if found.empty:
        text = "empty, as the test rejects every value; the instruments may contradict each other"
    name = names[column] if names else f"coef[{column}]"
    return f"Anderson-Rubin {100 * float(found.level):g} % set for {name}: {text}."


@tabulate.register
def _(found: AndersonRubinSet) -> Summary:
    return Summary._of("", _in_words(found), *notes(found))


@tabulate.register
def _(stage: FirstStage) -> Summary:
    columns = {
        "F": stage.statistic,
        "p-value": [*map(pvalue, np.asarray(stage.pvalue))],
        "conditional F": stage.conditional,
        "partial R-squared": stage.partial_r2,
    }
    names = list(stage.labels.rows or map(str, range(len(stage.statistic))))
    facts = Facts({"df": stage.df, "Residual df": stage.df_resid})
    return Summary._of("First stage", facts, Table(names, columns), weakness(stage), *notes(stage))


@tabulate.register
def _(test: OveridentificationTest) -> Summary:
    facts = {"Chi-square": test.statistic, "df": test.df, "p-value": pvalue(test.pvalue)}
    return Summary._of("Test of overidentification", Facts(facts), *notes(test))
