"""Summaries of smoothers, and of the models built on them."""

from typing import Any

import numpy as np

from jaxreg.report._names import regressor_names, smooth_name
from jaxreg.report._summary import fit_summary, heading, notes, row_facts, square, tabulate
from jaxreg.report._table import Facts, Summary, Table, decimals
from jaxreg.smoothing import (
    AdditiveFit,
    DensityFit,
    LocalPolynomial,
    MixedFit,
    PartialLinearFit,
    PenalizedSpline,
    SmoothFit,
)


def _facts(fit: Any) -> dict[str, Any]:
    return {"Effective df": fit.edf, "Residual df": fit.df_resid, "Residual scale": fit.scale}


def _terms(names: list[str], smoothers: Any, parameters: Any, **more: Any) -> Table:
    kinds, tuned = [], []
    for smoother in smoothers:
        local = isinstance(smoother, LocalPolynomial)
        if local:
            kinds.append(f"local polynomial, degree {smoother.degree}, {smoother.kernel}")
        elif isinstance(smoother, PenalizedSpline):
            kinds.append(f"penalised spline, degree {smoother.degree}")
        else:
            kinds.append("smoothing spline")
        name = "bandwidth" if local else "penalty"
        rule = getattr(smoother, name)
        tuned.append(f"{name} by {rule}" if isinstance(rule, str) else f"{name}, given")
    columns = {"smoother": kinds, "parameter": tuned, "value": np.atleast_1d(parameters), **more}
    return Table([f"s({name})" for name in names], columns, prose=["smoother", "parameter"])


@tabulate.register
def _(fit: SmoothFit) -> Summary:
    return Summary._of(
        heading("Smoother", fit),
        Facts(row_facts(fit) | _facts(fit)),
        _terms([smooth_name(fit)], [fit.smoother], fit.parameter),
        *notes(fit),
    )


@tabulate.register
def _(fit: PartialLinearFit) -> Summary:
    term = _terms([smooth_name(fit)], [fit.smoother], fit.parameter)
    return fit_summary(fit, "Partially linear model", {"Method": fit.method} | _facts(fit), term)


@tabulate.register
def _(fit: AdditiveFit) -> Summary:
    names = regressor_names(fit, len(fit.parameter))
    facts = _facts(fit) | {"Intercept": np.asarray(fit.coef)[0], "Iterations": fit.iterations}
    return Summary._of(
        heading("Additive model", fit),
        Facts(row_facts(fit) | facts),
        _terms(names, fit.smoother, fit.parameter, edf=fit.term_edf),
        *notes(fit),
    )


@tabulate.register
def _(fit: MixedFit) -> Summary:
    variances = np.append(fit.variances, float(fit.scale) ** 2)
    names = getattr(fit.labels.encode, "components", None)
    names = names or [f"component {i}" for i in range(len(fit.sizes))]
    components = Table(
        [*names, "residual"],
        {"effects": [*fit.sizes, ""], "variance": variances, "sd": np.sqrt(variances)},
        "Variance components",
    )
    facts = {"Method": fit.method.upper(), "Log-likelihood": fit.loglik} | _facts(fit)
    correlations, sd = None, np.sqrt(variances[:-1])
    if fit.correlated:
        with np.errstate(divide="ignore", invalid="ignore"):
            matrix = np.asarray(fit.covariance) / np.outer(sd, sd)
        correlations = square(names, matrix, "Their correlations", decimals)
    return fit_summary(fit, "Linear mixed model", facts, components, correlations)


@tabulate.register
def _(fit: DensityFit) -> Summary:
    facts = row_facts(fit) | {"Kernel": fit.kernel, "Bandwidth": fit.bandwidth}
    return Summary._of(f"Kernel density of {smooth_name(fit)}", Facts(facts), *notes(fit))
