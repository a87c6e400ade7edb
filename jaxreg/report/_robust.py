"""Summaries of M-estimates, mean-shift fits and high-breakdown estimates."""

from typing import Any

import numpy as np

from jaxreg.report._names import list_rows, regressor_names, row_labels
from jaxreg.report._summary import (
    coefficient_table,
    fit_summary,
    notes,
    outliers,
    row_facts,
    square,
    tabulate,
)
from jaxreg.report._table import Facts, Summary, Table, number, pvalue
from jaxreg.robust.breakdown import CovarianceFit, GMFit, MMFit, SFit, TauFit, TrimmedFit
from jaxreg.robust.m import MeanShiftFit, MFit, StepwiseMeanShiftFit
from jaxreg.robust.quantile import QuantileFit

_MAX_SHIFTS = 30


def _loss(loss: Any) -> str:
    constants = [f"{name}={number(value)}" for name, value in vars(loss).items()]
    return f"{type(loss).__name__}({', '.join(constants)})"


def _downweighted(fit: MFit | SFit | MMFit | GMFit | TauFit) -> str:
    low = (np.asarray(fit.robust_weights) < 0.5) & (np.asarray(fit.weights) > 0)
    return f"Rows with a robust weight below 0.5: {list_rows(fit, low)}."


@tabulate.register
def _(fit: MFit) -> Summary:
    facts = {
        "Residual df": fit.df_resid,
        "Scale": fit.scale,
        "Objective": fit.objective,
        "Iterations": fit.iterations,
    }
    return fit_summary(fit, "M-estimate", facts, f"Loss: {_loss(fit.loss)}.", _downweighted(fit))


@tabulate.register
def _(fit: QuantileFit) -> Summary:
    facts = {
        "Quantile": fit.quantile,
        "Residual df": fit.df_resid,
        "Objective": fit.objective,
        "Density": fit.density or "none",
    }
    crossed = np.count_nonzero((np.asarray(fit.densities) == 0) & (np.asarray(fit.weights) > 0))
    note = f"The fits at neighbouring quantiles meet or cross at {crossed} of the rows."
    return fit_summary(
        fit, "Quantile regression", facts, note if crossed and fit.density == "nid" else None
    )


@tabulate.register
def _(fit: MeanShiftFit) -> Summary:
    rows, shift = np.asarray(fit.rows), np.asarray(fit.shift)
    moved = np.flatnonzero((rows >= 0) & (shift != 0))
    shown = np.sort(moved[np.argsort(-np.abs(shift[moved]))[:_MAX_SHIFTS]])
    labels = row_labels(fit, len(fit.y))
    names = [str(labels[i]) for i in rows[shown].tolist()]
    title = "Shifts by row" if len(shown) == len(moved) else f"The largest of {len(moved)} shifts"
    stderr, pvalues = np.asarray(fit.shift_stderr)[shown], np.asarray(fit.shift_pvalues)[shown]
    stepwise = isinstance(fit, StepwiseMeanShiftFit)
    # The usual p-values do not hold for rows that were picked for being extreme.
    table = coefficient_table(
        names, shift[shown], stderr, None if stepwise else pvalues, title=title
    )
    if isinstance(fit, StepwiseMeanShiftFit):
        adjusted = [pvalue(p) for p in np.asarray(fit.step_pvalues)[shown]]
        table = Table(names, {**table.columns, "Bonferroni p at entry": adjusted}, title)
    facts = {"Residual df": fit.df_resid, "Scale": fit.scale}
    facts |= {name: value for name, value in (("L1", fit.l1), ("L2", fit.l2)) if float(value) > 0}
    method = "Stepwise mean shift" if stepwise else "Mean shift"
    return fit_summary(fit, method, facts, table if len(shown) else None)


@tabulate.register
def _(fit: TrimmedFit) -> Summary:
    facts = {
        "Rows kept": np.count_nonzero(fit.kept),
        "Scale": fit.scale,
        "h": fit.h,
        "Objective": fit.objective,
        "Raw scale": fit.raw_scale,
    }
    raw = Table(fit.coef_names(), {"raw coef": fit.raw_coef}, "Before reweighting")
    method = {"lts": "least trimmed squares", "lms": "least median of squares"}[fit.method]
    return fit_summary(fit, f"Reweighted {method}", facts, raw)


@tabulate.register
def _(fit: SFit | MMFit | GMFit | TauFit) -> Summary:
    method = type(fit).__name__.removesuffix("Fit") + "-estimate"
    facts = {"Scale": fit.scale, "Iterations": fit.iterations}
    return fit_summary(fit, method, facts, _downweighted(fit))


@tabulate.register
def _(fit: CovarianceFit) -> Summary:
    names, covariance = regressor_names(fit, len(fit.location)), np.asarray(fit.covariance)
    facts = {
        "Rows kept": np.count_nonzero(fit.kept),
        "h": fit.h,
        "Log determinant": fit.objective,
        "Distance cut-off": fit.cutoff,
    }
    return Summary._of(
        "Robust location and covariance",
        Facts(row_facts(fit) | facts),
        Table(names, {"location": fit.location, "sd": np.sqrt(np.abs(np.diag(covariance)))}),
        square(names, covariance, "Covariance"),
        outliers(fit),
        *notes(fit),
    )
