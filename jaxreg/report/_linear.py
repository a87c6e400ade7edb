"""Summaries of least squares."""

import numpy as np

from jaxreg._model import FTest
from jaxreg.linear import Anova, OLSFit, WildBootstrap
from jaxreg.linear.internal import FEWEST_CLUSTERS
from jaxreg.report._summary import coefficients, heading, notes, row_facts, tabulate
from jaxreg.report._table import Facts, Summary, Table, pvalue


@tabulate.register
def _(fit: OLSFit) -> Summary:
    w = np.asarray(fit.weights, float)
    w, e = w[w > 0], np.asarray(fit.residuals, float)[w > 0]
    n, rank = len(w), int(fit.rank)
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
    if fit._clusters is not None:
        facts["Clusters"] = fit._count_clusters()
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
        None if fit.intercept else "Without an intercept, R-squared and F are taken about 0.",
        _doubtful_tests(fit),
        *notes(fit),
    )


def _doubtful_tests(fit: OLSFit) -> str | None:
    if fit._clusters is not None:
        few = np.asarray(fit._effective_clusters()) < FEWEST_CLUSTERS[fit.cov_type]
        cause = "One or two clusters carry most of"
    elif fit.cov_type != "classical":
        w, u, contrasts = map(np.asarray, (fit.weights, fit._basis.u, fit._basis.transform))
        alone = w * np.sum(u**2, axis=1) > 1 - 1e-6
        carried = w[alone] @ (u[alone] @ contrasts.T) ** 2
        few = carried > 0.25 * np.sum(contrasts**2, axis=1)
        cause = "Rows of leverage 1, which have no residual, carry much of"
    else:
        return None
    names = np.array(fit.coef_names())[few & np.isfinite(np.asarray(fit.stderr))]
    if not len(names):
        return None
    listed = ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
    return f"{cause} {listed}, so those p-values may be far too small."


@tabulate.register
def _(test: FTest) -> Summary:
    facts = {"F": test.statistic, "df": test.df, "Residual df": test.df_resid}
    return Summary._of("F test", Facts(facts | {"p-value": pvalue(test.pvalue)}), *notes(test))


@tabulate.register
def _(result: Anova) -> Summary:
    squares = np.append(result.sum_squares, result.model_sum_squares)
    df, whole = np.append(result.df, result.model_df), result.regression
    columns = {
        "df": df,
        "sum of squares": squares,
        "mean square": [*(squares / np.where(df > 0, df, np.nan))[:-1], ""],
        "F": [*np.append(result.statistic, whole.statistic), "", ""],
        "p-value": [*map(pvalue, np.append(result.pvalue, whole.pvalue)), "", ""],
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
