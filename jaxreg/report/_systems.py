"""Summaries of generalised least squares and of systems of equations."""

import numpy as np

from jaxreg.report._summary import (
    coefficient_table,
    coefficients,
    heading,
    notes,
    row_facts,
    square,
    tabulate,
)
from jaxreg.report._table import Facts, Summary, Table, decimals, pvalue
from jaxreg.systems import GLSFit, SURFit, SURTest


@tabulate.register
def _(fit: GLSFit) -> Summary:
    facts = row_facts(fit) | {
        "Residual df": fit.df_resid,
        "Residual scale": fit.scale,
        "Generalised RSS": fit.rss,
    }
    if fit.constraint_rank:
        facts["Exact constraints"] = fit.constraint_rank
    title = heading("Generalised least squares", fit)
    return Summary._of(title, Facts(facts), coefficients(fit), *notes(fit))


@tabulate.register
def _(test: SURTest) -> Summary:
    facts = {"Statistic": test.statistic, "df": test.df, "p-value": pvalue(test.pvalue)}
    return Summary._of("Chi-square test", Facts(facts), *notes(test))


@tabulate.register
def _(fit: SURFit) -> Summary:
    names, test = fit.equation_names(), fit.diagonality
    facts = {"Equations": len(names)} | row_facts(fit)
    facts |= {
        "Errors": fit.errors,
        "Sigma": "known" if fit.known_sigma else "estimated",
        "Iterations": fit.iterations,
        "Exact constraints": fit.constraint_rank,
        "System R-squared": fit.system_r2,
    }
    if test.df:
        facts[f"Diagonal sigma, chi2({int(test.df)})"] = test.statistic
        facts["p-value of chi2"] = pvalue(test.pvalue)

    used = np.broadcast_to(np.asarray(fit.weights)[:, None] > 0, fit.y.shape)
    overview = {
        "rows": np.sum(used if fit.observed is None else used & np.asarray(fit.observed), axis=0),
        "df": fit.df_resid,
        "scale": fit.scale,
        "R-squared": fit.r2,
    }
    if fit.errors == "ar1":
        overview["ar"] = fit.ar
    estimates = zip(fit.coef, fit.stderr, fit.pvalues, fit.conf_int(), strict=True)
    statistic = "z" if fit.known_sigma else "t"
    tables = [
        coefficient_table(fit.equation_coef_names(i), *columns, statistic=statistic, title=names[i])
        for i, columns in enumerate(estimates)
    ]
    if fit.errors == "var":
        for lag, matrix in enumerate(np.asarray(fit.ar), 1):
            tables.append(square(names, matrix, f"Autoregression at lag {lag}", decimals))
    return Summary._of(
        "Seemingly unrelated regressions"
        if fit.instruments is None
        else "Three-stage least squares",
        Facts(facts),
        Table(names, overview, corner="equation"),
        *tables,
        square(names, fit.correlation, "Residual correlations", decimals),
        *notes(fit),
    )
