import types

import numpy as np

import jaxreg
from tests.contract.case import Case


def curve(rng, n=24):
    X = rng.uniform(0, 3, size=(n, 2))
    return X, np.sin(2 * X[:, 0]) + X[:, 1] + 0.2 * rng.normal(size=n)


def groups(rng, n=24):
    X = np.column_stack([rng.normal(size=n), np.eye(4)[np.arange(n) % 4]])
    return X, X @ [1, -2, 0, 1, 3] + 0.5 * rng.normal(size=n)


def local(X, y, w, t):
    fit = jaxreg.partial_linear(X[:, 1], X[:, 0], y, jaxreg.LocalPolynomial(0.5 * t), weights=w)
    result = jaxreg.influence(fit, exact=True)
    density = jaxreg.kernel_density(X[:, 0], 0.5 * t, weights=w).density
    return types.SimpleNamespace(**vars(result), fit=fit, density=density)


def sloped_groups(rng):
    X, y = groups(rng)
    slopes = 2 * np.cos(2.0 * np.arange(X.shape[1] - 1))
    return X, y + X[:, 0] * (X[:, 1:] @ slopes)


CASES = [
    Case(
        "partial_linear+influence+kernel_density",
        local,
        "fit.coef fit.stderr",
        "dfbeta cook pena density",
        curve,
    ),
    Case(
        "smooth",
        lambda X, y, w, t: jaxreg.smooth(
            X[:, 0], y - X[:, 1], jaxreg.SmoothingSpline("gcv"), weights=w
        ),
        "parameter",
        "fitted",
        curve,
    ),
    Case(
        "additive",
        lambda X, y, w, t: jaxreg.additive(X, y, jaxreg.LocalPolynomial(0.4 * t, 0), weights=w),
        "scale",
        "terms",
        curve,
    ),
    Case(
        "mixed_model",
        lambda X, y, w, t: jaxreg.mixed_model(X[:, 0], y, X[:, 1:], weights=w),
        "coef variances",
        data=groups,
    ),
    Case(
        "mixed_model-correlated",
        lambda X, y, w, t: jaxreg.mixed_model(
            X[:, 0], y, [X[:, 1:], X[:, 1:] * X[:, :1]], correlated=True, weights=w
        ),
        "coef variances",
        data=sloped_groups,
    ),
    Case(
        "kernel_density_2d",
        lambda X, y, w, t: jaxreg.kernel_density_2d(X, "covariance", weights=w),
        "bandwidth",
        "density",
        ordered=True,
        float32=2e-3,
        rtol=1e-7,
    ),
]
