"""The door of two-stage least squares."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxreg._base import Data, Labels, Result, is_eager, with_labels
from jaxreg._inputs import as_rows, estimator, same_rows
from jaxreg._inputs.conversion import column_labels, row_index
from jaxreg._model import CovType
from jaxreg._model.dependence import as_dependence
from jaxreg.linear.absorbed._factors import as_factors
from jaxreg.linear.absorbed._levels import numeric_levels
from jaxreg.linear.instruments._fit import IVFit, fit_instruments, nesting_of, warn_if_weak


@estimator
def iv(
    X: Data | None,
    y: Data,
    *,
    endogenous: Data,
    instruments: Data,
    weights: Data | None = None,
    intercept: bool = True,
    cov_type: CovType = "classical",
    clusters: Data | None = None,
    lags: Data | None = None,
    time: Data | None = None,
    absorb: Data | None = None,
) -> IVFit:
    """Fit ``y = b0 + X @ b + endogenous @ c + error`` by two-stage least squares.

    With A all the regressors, and P the weighted projection on the intercept, X and the
    instruments, ``coef = inv(A'PA) A'Py``. The classical covariance is ``s**2 * inv(A'PA)``, where
    ``s**2`` divides the residuals' squares by n - p. An eager call warns of weak instruments.
    See Wooldridge (2010), chapter 5.

    Args:
        X: ``(n, k)`` or ``(n,)`` exogenous regressors, without a constant column; None for none.
        y: ``(n,)`` response.
        endogenous: ``(n, m)`` or ``(n,)`` regressors that may be correlated with the error.
        instruments: ``(n, q)`` or ``(n,)`` the excluded ones, at least m; X need not be repeated.
        weights: ``(n,)`` precision weights; 0 removes a row.
        intercept: whether to put an intercept at ``coef[0]``.
        cov_type, clusters, lags, time: as in ``with_covariance``. HC2 to HC4 and CR2 use the
            leverages of the second stage, and CR3 refits both stages without each cluster.
        absorb: factors whose levels have their own intercepts, as in ``ols``.

    >>> rng = np.random.default_rng(0)
    >>> tax, shock, noise = rng.normal(size=(3, 500))
    >>> price = tax + shock + noise
    >>> fit = jaxreg.iv(None, 3 - 2 * price + shock, endogenous=price, instruments=tax)
    >>> print(fit.coef.round(0))
    [ 3. -2.]
    """
    given = {"y": y, "endogenous": endogenous, "instruments": instruments}
    given = given if X is None else {"X": X} | given
    same_rows(**given, weights=weights)
    rows = next((r for r in map(row_index, [*given.values(), weights]) if r is not None), None)
    shaped = {name: (value, 1 if name == "y" else 2) for name, value in given.items()}
    (*own, y, D, Z), w = as_rows(weights, binary=False, **shaped)
    if not 0 < D.shape[1] <= Z.shape[1]:
        raise ValueError(
            f"endogenous has {D.shape[1]} columns and instruments has {Z.shape[1]}; pass at least "
            "one endogenous regressor, and at least as many excluded instruments."
        )
    on_host = all(isinstance(one, np.ndarray) for one in (*own, D))
    regressors: Any = (np if on_host else jnp).concatenate([*own, D], axis=1)
    m = D.shape[1]
    labels = Labels(_names(X, endogenous, regressors.shape[1] - m, m), rows)

    labelled = with_labels(Result(), labels)
    dependence = as_dependence(cov_type, clusters, lags, time, w, labelled)
    factors = None if absorb is None else as_factors(absorb, w, labelled)
    model = m, bool(intercept) and factors is None, factors, dependence
    fit = fit_instruments(regressors, Z, y, w, *model, nesting_of(factors, regressors, dependence))
    if factors is not None:
        # Under a transform, what is nested in later clusters can still be told from constant codes.
        codes = fit.factors() if is_eager() else factors
        fit = fit._replace(_levels=numeric_levels(absorb, factors), _factors=codes)
        labels = dataclasses.replace(labels, absorbed=factors.labels.absorbed)
    return warn_if_weak(with_labels(fit, labels))


def _names(X: Any, endogenous: Any, k: int, m: int) -> tuple[str, ...] | None:
    """Join the names of frames or series; columns without any go by their place."""
    found = [
        column_labels(one) or ((one.name,) if isinstance(getattr(one, "name", 0), str) else ())
        for one in (X, endogenous)
    ]
    if not any(found):
        return None
    places = range(k), range(k, k + m)
    named = (own or [f"x{j}" for j in where] for own, where in zip(found, places, strict=True))
    return tuple(name for own in named for name in own)
