"""Ordinary and weighted least squares."""

import functools
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxreg._base import (
    Array,
    Clusters,
    Data,
    Mask,
    Matrix,
    Scalar,
    Vector,
    is_eager,
    nan_if_failed,
    per_row,
    scoped,
    static,
)
from jaxreg._inputs import clean, estimator, same_rows
from jaxreg._inputs.method import labels_of
from jaxreg._model import (
    CovType,
    Derivatives,
    Effects,
    OneStep,
    covariance_fields,
    row_fields,
    total_squares,
)
from jaxreg._model.dependence import Dependence, as_dependence, by_way
from jaxreg._model.inference import t_limits, t_pvalues, t_ratios
from jaxreg._model.responses import (
    MultiResponseFit,
    as_responses,
    by_response,
    with_response_names,
)
from jaxreg._model.sandwich import with_sandwich
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import Basis, downdated, is_tall, least_squares, orthonormalize
from jaxreg.linear._clusters import (
    Moments,
    may_have_dummies,
    require_room,
    spectra,
)
from jaxreg.linear._effects import LEVERAGED, NO_ROOM, exact_effects
from jaxreg.linear._heavy import with_care_if_needed
from jaxreg.linear._least_squares import LeastSquaresFit, fit_status
from jaxreg.linear.absorbed._fit import AbsorbedFit, absorbed_ols


class OLSFit(LeastSquaresFit):
    """The result of ``ols``; ``LeastSquaresFit`` lists its fields."""

    def fit_to(self, y: Array, weights: Vector) -> Self:
        fit: Any
        if weights is self.weights and not is_eager():
            # A batch of responses then shares one factorisation.
            fit = _fit(self._basis, self.X, y, weights, self._dependence)
        else:
            fit = _ols(self.X, y, weights, self.intercept, self._dependence)
        return fit

    def without_rows(self, dropped: Mask, most: int) -> Self:
        """Refit a traced fit without at most so many rows, by downdating its factorisation."""
        (X,), w, _ = clean(self.weights, self.X)
        basis = downdated(self._basis, X, w * ~dropped, w * dropped, most)
        weights = jnp.where(dropped, 0, self.weights)
        return _fit(basis, self.X, self.y, weights, self._dependence)  # type: ignore[return-value]

    def loss_derivatives(self) -> Derivatives:
        (e,), w, _ = clean(self.weights, self.residuals)
        return Derivatives(score=w * e, curvature=w, weights=w)

    def one_step(self) -> OneStep:
        return super().one_step()._replace(exact=True)  # type: ignore[union-attr]

    def effects(self, cov_type: CovType, clusters: Clusters | None) -> Effects:
        (X, y, e), w, _ = clean(self.weights, self.X, self.y, self.residuals)
        return exact_effects(self._basis, X, y, w, e, cov_type, clusters, careful=True)

    @kernel(rows="self")
    def prediction_stderr(self, X: Matrix, weights: Array | None) -> tuple[Vector, Array]:
        return self._stderr_in_basis(self._basis.centered(X) @ self._basis.t, weights)

    def _moments(self) -> Moments:
        (X, e), w, _ = clean(self.weights, self.X, self.residuals)
        return Moments.of(spectra(self._basis, X, w, e, self._clusters, careful=True))


class MultiOLSFit(MultiResponseFit):
    """The result of ``ols`` for several responses.

    Attributes:
        stderr, df_coef: ``(p, m)`` standard errors, and the degrees of freedom of their t tests.
        r2, adj_r2, fvalue: ``(m,)`` as in ``LeastSquaresFit``.
        df_resid, rank, aliased, cov_type: likewise, and the same for all responses.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(jaxreg.ols(X, np.column_stack([y, np.log(y)])).r2.round(3))
    [0.914 0.903]
    """

    shared_fields = ("df_resid", "rank", "aliased")

    stderr: Float[Array, "p m"]
    df_coef: Float[Array, "p m"]
    r2: Float[Array, " m"]
    adj_r2: Float[Array, " m"]
    fvalue: Float[Array, " m"]
    df_resid: Scalar
    rank: Scalar
    aliased: Bool[Array, " p"]
    cov_type: CovType = static()
    _dependence: Dependence | None = per_row(shown=False)

    @property
    def tvalues(self) -> Matrix:
        """``(p, m)`` ratios ``coef / stderr``."""
        return t_ratios(self.coef, self.stderr)

    @property
    def pvalues(self) -> Matrix:
        """``(p, m)`` two-sided p-values of ``tvalues``, each by itself."""
        return t_pvalues(self.coef, self.stderr, self.df_coef)

    def conf_int(self, level: Data = 0.95) -> Array:
        """Return the ``(p, m, 2)`` limits ``coef -+ t * stderr``."""
        return t_limits(self.coef, self.stderr, self.df_coef, level)

    def _fit_one(self, y: Vector) -> OLSFit:
        return _ols(self.X, y, self.weights, self.intercept, self._dependence)


@estimator
def ols(
    X: Data,
    y: Data,
    *,
    weights: Data | None = None,
    intercept: bool = True,
    cov_type: CovType = "classical",
    clusters: Data | None = None,
    lags: Data | None = None,
    time: Data | None = None,
    absorb: Data | None = None,
) -> Any:
    """Fit least squares: minimise ``sum(w * (y - b0 - X @ b) ** 2)``.

    See Draper and Smith (1998).

    Args:
        X: ``(n, k)`` or ``(n,)`` regressors, without a constant column.
        y: ``(n,)`` response, or ``(n, m)`` for several, which share one factorisation.
        weights: ``(n,)`` precision weights; 0 removes a row.
        intercept: whether to put an intercept at ``coef[0]``.
        cov_type: ``"classical"`` for ``s**2 * inv(X'WX)``, or a sandwich as in
            ``with_covariance``. HC0 to HC3 weigh each squared residual by 1, ``n / (n - p)``,
            ``1 / (1 - h)`` and ``1 / (1 - h)**2``; a row of leverage 1 adds nothing. CR2 has
            Satterthwaite's degrees of freedom (Bell and McCaffrey, 2002).
        clusters, lags, time: the options of ``with_covariance``.
        absorb: ``(n,)`` labels of a factor whose levels have their own intercepts, or a tuple,
            dict or frame of several. No dummies are formed, and ``coef`` holds the slopes alone.
            If a factor is nested in the clusters, CR1 counts neither its levels nor singletons,
            as in fixest.

    Returns:
        An ``OLSFit``; with ``absorb``, an ``AbsorbedFit``; for several responses, a
        ``MultiOLSFit``.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(jaxreg.ols(X, y).coef.round(4))
    [-39.9197   0.7156   1.2953  -0.1521]
    """
    ways = {"clusters" + " (second)" * i: one for i, one in enumerate(by_way(clusters, y))}
    same_rows(X=X, y=y, time=time, **ways)
    given = X, y, weights, clusters, time, absorb
    X, y, w = as_responses(X, y, weights)
    if X.shape[1] == 0 and not intercept:
        raise ValueError("X has no columns and intercept is False, which leaves nothing to fit.")
    if y.ndim == 2 and absorb is not None:
        raise ValueError("absorb takes one response; pass y[:, j], or the factor as dummies.")
    dependence = as_dependence(cov_type, clusters, lags, time, w, None)
    if absorb is not None:
        return absorbed_ols(X, y, w, absorb, dependence, labels_of(given[0], given))
    arguments, p = (X, y, w, bool(intercept), dependence), X.shape[1] + bool(intercept)
    deleted = dependence.ways if dependence and cov_type != "CR1" else []
    for groups in deleted:
        require_room(groups, p, w, cov_type, NO_ROOM)
    if y.ndim == 2:
        return with_response_names(_many(*arguments), *given)
    if cov_type in LEVERAGED or any(not may_have_dummies(one, p) for one in deleted):
        return with_care_if_needed(_ols, *arguments)
    return _ols(*arguments)


@kernel("intercept", "careful", rows="X y weights dependence")
def _ols(
    X: Matrix,
    y: Vector,
    weights: Vector,
    intercept: bool,
    dependence: Dependence | None = None,
    careful: bool = True,
) -> OLSFit:
    (finite,), w, _ = clean(weights, X)
    basis = orthonormalize(X if is_tall(X) else finite, w, intercept)
    return _fit(basis, X, y, weights, dependence, careful)


@kernel("intercept", rows="X y weights dependence")
def _many(
    X: Matrix, y: Matrix, weights: Vector, intercept: bool, dependence: Dependence | None
) -> MultiOLSFit:
    (finite,), w, _ = clean(weights, X)
    basis = orthonormalize(X if is_tall(X) else finite, w, intercept)
    # Each response has a p-by-p covariance, and under a sandwich scores as large as X.
    at_once = max(len(X) // len(basis.t), 1) if dependence is None else 1
    return by_response(
        MultiOLSFit,
        lambda y: _fit(basis, X, y, weights, dependence),
        at_once,
        X=X,
        y=y,
        weights=weights,
        intercept=intercept,
        cov_type="classical" if dependence is None else dependence.cov_type,
        _dependence=dependence,
    )


@scoped
def _fit(
    basis: Basis,
    raw_X: Matrix,
    raw_y: Vector,
    weights: Vector,
    dependence: Dependence | None,
    careful: bool = True,
) -> OLSFit:
    (X, y), w, status = clean(weights, raw_X, raw_y)
    coef, e, exact = least_squares(basis, raw_X if is_tall(X) else X, y, w)
    n = jnp.sum(w > 0, dtype=jnp.int32)
    df_resid = n - basis.rank
    df, count = df_resid.astype(y.dtype), n.astype(y.dtype)
    rss = (w * e) @ e
    variance = divide(rss, df, jnp.nan)
    cov = variance * (basis.transform @ basis.transform.T)
    total = total_squares(y, w, basis.intercept)
    unexplained = divide(rss, total, jnp.nan)
    df_model = (basis.rank - basis.intercept).astype(y.dtype)

    fit = OLSFit(
        coef=coef,
        **row_fields(raw_X, raw_y, weights, e),
        scale=safe_sqrt(variance),
        status=status,
        intercept=basis.intercept,
        **covariance_fields(cov, ~basis.aliased),
        df_resid=df_resid,
        rss=rss,
        rank=basis.rank,
        aliased=basis.aliased,
        r2=1 - unexplained,
        adj_r2=1 - unexplained * divide(count - basis.intercept, df, jnp.nan),
        fvalue=nan_unless(total > 0, divide(total - rss, df_model * variance, jnp.nan)),
        _basis=basis,
    )
    # With as many coefficients as rows the interpolant is still defined; with no rows it is not.
    fit = nan_if_failed(fit, outcome=basis.status | fit_status(df, exact, rss))
    effects = functools.partial(exact_effects, basis, X, y, w, e, careful=careful)
    return with_sandwich(fit, dependence, effects)


def as_least_squares(name: str, fit: Any) -> OLSFit:
    """Check that a method whose formulas rest on least squares got such a fit."""
    if isinstance(fit, AbsorbedFit):
        raise TypeError(f"{name} takes no absorbed effects; fit them as dummies, as in C(firm).")
    if not isinstance(fit, OLSFit):
        raise TypeError(f"{name} takes the result of jaxreg.ols; got a {type(fit).__name__}.")
    return fit
