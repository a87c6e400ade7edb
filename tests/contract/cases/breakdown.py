import jax

import jaxreg
from tests.contract.case import Case

KEY = jax.random.key(0)
TRIMMED = "coef raw_coef scale raw_scale objective"
SCATTER = "location covariance raw_covariance"


def search(name, starts, options=lambda t: {}):
    return lambda X, y, w, t: getattr(jaxreg, name)(
        X, y, weights=w, key=KEY, starts=starts, **options(t)
    )


def scatter(name, starts):
    return lambda X, y, w, t: getattr(jaxreg, name)(X, weights=w, key=KEY, starts=starts)


def from_s(name, tuning):
    return search(name, 40, lambda t: {"breakdown": 0.4 * t, **tuning(t)})


CASES = [
    Case("lts", search("lts", 40), TRIMMED, "fitted outliers", ordered=True),
    Case("lms", search("lms", 100), TRIMMED, "fitted outliers", ordered=True),
    Case("mcd", scatter("mcd", 40), SCATTER, "distances", weights="binary", ordered=True),
    Case("mve", scatter("mve", 100), SCATTER, "distances", weights="binary", ordered=True),
    Case(
        "outlier_map",
        search("outlier_map", 40),
        "fit.coef",
        "standardized distances classes",
        ordered=True,
    ),
    Case(
        "s_estimate",
        from_s("s_estimate", lambda t: {}),
        "coef scale",
        "robust_weights",
        ordered=True,
    ),
    Case(
        "mm_estimate",
        from_s("mm_estimate", lambda t: {"c": 4.685 * t}),
        "coef raw_coef scale cov",
        "fitted robust_weights outliers",
        ordered=True,
    ),
    Case(
        "gm_estimate",
        from_s("gm_estimate", lambda t: {"loss": jaxreg.losses.Bisquare(4.685 * t)}),
        "coef cov",
        "leverage_weights robust_weights",
        ordered=True,
    ),
    Case(
        "tau_estimate",
        lambda X, y, w, t: jaxreg.tau_estimate(X, y, KEY, c=6.08 * t, weights=w, starts=50),
        "coef scale stderr",
        "robust_weights",
        float32=1e-3,
    ),
]
