"""Summaries of least squares, and of tests."""

from typing import Any

import numpy as np

from jaxreg._model import FTest
from jaxreg.inference import Estimates, PermutationTest
from jaxreg.linear import AbsorbedFit, Anova, LeastSquaresFit, WildBootstrap
from jaxreg.report._covariance import covariance_facts, doubtful_tests
from jaxreg.report._summary import (
    coefficients,
    heading,
    notes,
    row_facts,
    tabulate,
)
from jaxreg.report._table import Facts, Summary, Table, decimals, pvalue


@tabulate.register
def _(fit: LeastSquaresFit) -> Summary:
    w = np.asarray(fit.weights, float)
    w, e = w[w > 0], np.asarray(fit.residuals, float)[w > 0]
    n, rank = len(w), int(np.sum(~np.asarray(fit.aliased)))
    facts = row_facts(fit) | {
        "Residual df": fit.df_resid,
        "Residual scale": fit.scale,
        "Covariance": fit.cov_type,
        "Log-likelihood": fit.loglik,
        "AIC": fit.aic,
        "BIC": fit.bic,
        "R-squared": fit.r2,
        "Adjusted R-squared": fit.adj_r2,
    }
    facts |= covariance_facts(fit)
    note = None if fit.intercept else "Without an intercept, R-squared and F are taken about 0."
    if isinstance(fit, AbsorbedFit):
        facts, note = facts | _absorbed_facts(fit), _absorbed_note(fit)
    if rank > fit.intercept:
        kind = "F" if fit.cov_type == "classical" else "Classical F"
        facts[f"{kind}({rank - fit.intercept}, {int(fit.df_resid)})"] = fit.fvalue
        facts["p-value of F"] = pvalue(fit.f_pvalue)
    weighted = bool(np.any(w != 1))
    spread = np.quantile(np.sqrt(w) * e, [0, 0.25, 0.5, 0.75, 1]) if n else np.full(5, np.nan)
    quartiles = dict(zip(("min", "25 %", "median", "75 %", "max"), spread[:, None], strict=True))
    return Summary._of(
        heading("Weighted least squares" if weighted else "Least squares", fit),
        Facts(facts),
        coefficients(fit),
        Table(["weighted residuals" if weighted else "residuals"], quartiles),
        note,
        doubtful_tests(fit),
        *notes(fit),
    )


def _absorbed_facts(fit: AbsorbedFit) -> dict[str, Any]:
    codes = np.asarray(fit.factors().codes)[np.asarray(fit.weights) > 0]
    levels = zip(fit.absorbed, codes.T, strict=True)
    facts = {f"Levels of {name}": len(np.unique(one)) for name, one in levels}
    facts |= {"Absorbed parameters": int(fit.absorbed_rank), "Singletons": int(fit.singletons)}
    return {"Within R-squared": fit.within_r2, **facts}


def _absorbed_note(fit: AbsorbedFit) -> str:
    note = f"The effects of {' and '.join(fit.absorbed)} are absorbed; F tests the slopes."
    if fit.cov_type != "CR1":
        return note
    return f"{note} If any are nested in the clusters, CR1 counts neither them nor singletons."


@tabulate.register
def _(test: FTest) -> Summary:
    facts = {"F": test.statistic, "df": test.df, "Residual df": test.df_resid}
    return Summary._of("F test", Facts(facts | {"p-value": pvalue(test.pvalue)}), *notes(test))


@tabulate.register
def _(result: Anova) -> Summary:
    whole = result.regression
    tests = {
        "F": list(np.append(result.statistic, whole.statistic)),
        "p-value": list(map(pvalue, np.append(result.pvalue, whole.pvalue))),
    }
    if result.sum_squares is None or result.model_sum_squares is None or result.model_df is None:
        table = Table(
            [*result.terms, "regression"], {"df": np.append(result.df, whole.df), **tests}, footer=1
        )
        title = heading(f"Wald tests by term, type {'I' * result.type}", result)
        return Summary._of(title, table, *notes(result))
    squares = np.append(result.sum_squares, result.model_sum_squares)
    df = np.append(result.df, result.model_df)
    columns = {
        "df": df,
        "sum of squares": squares,
        "mean square": [*(squares / np.where(df > 0, df, np.nan))[:-1], ""],
        **{name: [*column, "", ""] for name, column in tests.items()},
    }
    table = Table([*result.terms, "regression", "residual", "total"], columns, footer=3)
    title = heading(f"Analysis of variance, type {'I' * result.type}", result)
    return Summary._of(title, table, *notes(result))


@tabulate.register
def _(test: WildBootstrap) -> Summary:
    facts = {
        "Estimate": test.estimate,
        "CR1 standard error": test.stderr,
        "t": test.statistic,
        "p-value": pvalue(test.pvalue),
        "Low": test.low,
        "High": test.high,
        "Replicates": test.replicates,
        "All sign patterns": test.enumerated,
    }
    return Summary._of(heading("Wild cluster bootstrap", test), Facts(facts), *notes(test))


@tabulate.register
def _(result: Estimates) -> Summary:
    tail = 50 * (1 - float(result.level))
    columns = {
        "estimate": np.ravel(result.estimate),
        "stderr": np.ravel(result.stderr),
        "t": list(map(decimals, np.ravel(result.statistic))),
        "p-value": list(map(pvalue, np.ravel(result.pvalue))),
        f"{tail:.4g} %": np.ravel(result.low),
        f"{100 - tail:.4g} %": np.ravel(result.high),
    }
    names = result.labels.rows or range(result.estimate.size)
    return Summary._of(heading("Estimates", result), Table(list(names), columns), *notes(result))


@tabulate.register
def _(test: PermutationTest) -> Summary:
    columns = {
        "t": list(map(decimals, np.ravel(test.statistic))),
        "p-value": list(map(pvalue, np.ravel(test.pvalue))),
        "failed": np.ravel(test.failed),
    }
    table = Table(list(test.labels.rows or range(test.pvalue.size)), columns)
    facts = Facts({"Permutations": len(test.permuted)})
    return Summary._of("Permutation test", facts, table, *notes(test))
