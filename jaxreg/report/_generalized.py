"""Summaries of generalised linear models."""

from typing import Any

import numpy as np

from jaxreg.families import Binomial, NegativeBinomial
from jaxreg.families.internal import name_of
from jaxreg.generalized import (
    AnalysisOfDeviance,
    GeneralizedFit,
    GLMFit,
    ResidualEnvelope,
    RobustGLMFit,
)
from jaxreg.report._names import list_rows
from jaxreg.report._summary import fit_summary, heading, notes, tabulate
from jaxreg.report._table import Facts, Summary, Table, pvalue


def _model_facts(fit: GeneralizedFit) -> dict[str, Any]:
    facts = {"Family": name_of(fit.family), "Link": name_of(fit.link), "Residual df": fit.df_resid}
    return facts | ({} if fit.offset is None else {"Offset": True})


@tabulate.register
def _(fit: GLMFit) -> Summary:
    facts = _model_facts(fit) | {"Deviance": fit.deviance, "Null deviance": fit.null_deviance}
    if fit.family.dispersed:
        facts["Dispersion"] = fit.dispersion
    if isinstance(fit.family, NegativeBinomial):
        facts["Shape"] = fit.family.shape
    if fit.shape_stderr is not None:
        facts["Its standard error"] = fit.shape_stderr
    if not np.isnan(loglik := fit.loglik):
        facts |= {"Log-likelihood": loglik, "AIC": fit.aic}
    method = "Generalised linear model" + " with Firth's penalty" * fit.firth
    poisson = fit.shape_stderr is not None and np.isinf(facts["Shape"])
    remark = "The counts are not overdispersed, so this is the Poisson fit." if poisson else None
    facts["Iterations"] = fit.iterations
    return fit_summary(fit, method, facts, remark, _lacks_trials(fit))


def _lacks_trials(fit: GLMFit) -> str | None:
    y, w = (np.asarray(one)[np.asarray(fit.weights) > 0] for one in (fit.y, fit.weights))
    if (
        isinstance(fit.family, Binomial)
        and not fit.family.dispersed
        and np.all(w == 1)
        and np.any(y % 1)
    ):
        return (
            "Each share counts as one trial, which the standard errors assume; give the trials as "
            'weights, or use "quasibinomial".'
        )
    return None


@tabulate.register
def _(fit: RobustGLMFit) -> Summary:
    low = (np.asarray(fit.robust_weights) < 0.5) & (np.asarray(fit.weights) > 0)
    facts = _model_facts(fit) | {"k": fit.k, "Iterations": fit.iterations}
    listed = f"Rows with a robust weight below 0.5: {list_rows(fit, low)}."
    return fit_summary(fit, "Robust generalised linear model", facts, listed)


@tabulate.register
def _(result: AnalysisOfDeviance) -> Summary:
    columns = {
        "df": result.df,
        "deviance": result.deviance,
        "residual df": result.residual_df,
        "residual deviance": result.residual_deviance,
        **({} if np.isinf(result.df_resid) else {"F": result.statistic}),
        "p-value": list(map(pvalue, np.asarray(result.pvalue))),
    }
    title = heading(f"Analysis of deviance, type {'I' * result.type}", result)
    return Summary._of(title, Table(result.terms, columns), *notes(result))


@tabulate.register
def _(result: ResidualEnvelope) -> Summary:
    observed, low, high = map(np.asarray, (result.observed, result.low, result.high))
    facts = {
        "Ranks above": int(np.sum(observed > high)),
        "Ranks below": int(np.sum(observed < low)),
        "Level": result.level,
        "p-value": pvalue(result.pvalue),
        "Replicates": result.replicates,
        "Failed": result.failed,
    }
    return Summary._of(heading("Envelope of the residuals", result), Facts(facts), *notes(result))
