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
]
