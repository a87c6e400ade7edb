import types

import jax.numpy as jnp

import jaxreg
from jaxreg import checks
from tests.contract.case import Case


def together(*tests):
    """Run several checks on one fit; each gives a p-value, or a tuple of fields."""

    def fn(X, y, w, t):
        fit = jaxreg.ols(X, y, weights=w)
        results = [test(fit, t) for test in tests]
        status = 0
        for result in results:
            status |= result.status
        names = ("pvalue", "statistic", "factors", "indices", "proportions")
        values = [getattr(r, name) for r in results for name in names if hasattr(r, name)]
        return types.SimpleNamespace(values=values, status=status)

    return fn


def repeated(fit):
    """Coarsen the regressors, so that rows repeat."""
    return fit._replace(X=jnp.sign(fit.X))


def after_least_squares(X, y, w, t):
    fit = jaxreg.ols(X, y, weights=w)
    return types.SimpleNamespace(
        cox=checks.box_cox(jaxreg.ols(X, jnp.exp(jnp.arctan(y / 4)), weights=w), bounds=(-4, 4)),
        variance=checks.variance_function(fit),
        test=checks.kianifard_swallow(fit),
        recursive=checks.recursive_residuals(fit, X[:, 0]),
        power=jaxreg.shift_power(fit, t),
        map=jaxreg.classical_outlier_map(fit),
        status=fit.status,
    )


CASES = [
    Case(
        "breusch_pagan+white+goldfeld_quandt+bartlett+lack_of_fit+reset+anscombe+shapiro_wilk"
        "+jarque_bera+vif+condition_indices",
        together(
            lambda fit, t: checks.breusch_pagan(fit, fit.fitted, studentize=False),
            lambda fit, t: checks.white(fit),
            lambda fit, t: checks.goldfeld_quandt(fit, "fitted", 2.2 * t),
            lambda fit, t: checks.bartlett(fit, fit.X[:, 0] > 0),
            lambda fit, t: checks.lack_of_fit(repeated(fit)),
            lambda fit, t: checks.reset(fit),
            lambda fit, t: checks.anscombe(fit),
            lambda fit, t: checks.shapiro_wilk(fit),
            lambda fit, t: checks.jarque_bera(fit),
            lambda fit, t: checks.vif(fit),
            lambda fit, t: checks.condition_indices(fit),
        ),
        "values",
    ),
    Case(
        "durbin_watson+breusch_godfrey+runs",
        together(
            lambda fit, t: checks.durbin_watson(fit),
            lambda fit, t: checks.breusch_godfrey(fit, 2),
            lambda fit, t: checks.runs(fit),
        ),
        "values",
        ordered=True,
    ),
    Case(
        "box_cox+variance_function+kianifard_swallow+shift_power+classical_outlier_map",
        after_least_squares,
        "cox.power cox.low cox.loglik variance.slopes test.pvalue",
        "variance.weights recursive power map.distances",
        float32=2e-3,
        rtol=1e-7,
    ),
]
