"""Generalised least squares by Paige's method."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Bool

from jaxreg._base import (
    FATAL,
    Array,
    Data,
    Mask,
    Matrix,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    is_eager,
    nan_if_failed,
    per_row,
    single,
)
from jaxreg._inputs import as_arrays, as_regression, clean, estimator, same_rows
from jaxreg._model import Errors, OneStep, Recipe, covariance_fields, row_fields
from jaxreg._model.likelihood import Likelihood, normal_loglik
from jaxreg._model.noise import draw_errors, unweighted
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._numerics.branching import only_if
from jaxreg._runtime import kernel
from jaxreg._runtime.memory import require_memory
from jaxreg.linalg.internal import (
    Pivoted,
    least_squares,
    magnitude,
    orthonormalize,
    own_units,
    pivoted,
    rank_tolerance,
)
from jaxreg.systems._deletion import without_rows
from jaxreg.systems._paige import paige
from jaxreg.systems._solution import (
    Solution,
    differentiable,
    impose,
    misfit,
    unconstrained,
    without_rounding,
)
from jaxreg.systems._whitened import WhitenedFit

_COPIES = 6
"""About as many arrays of the size of omega are alive at once."""


class GLSFit(WhitenedFit, Likelihood):
    """The result of ``gls``; ``scale**2 * omega`` estimates the covariance of the errors.

    ``predict_interval`` takes a new error to be independent of these, and of their mean variance.

    Attributes:
        rss: the generalised residual sum of squares, ``e' inv(omega) e``.
        rank: number of coefficients that are not aliased.
        aliased: ``(p,)`` marks columns that depend on earlier ones.
        dependent: ``(n,)`` marks rows whose errors ``omega`` ties exactly to each other, or to 0.
        constraint_rank: how many independent exact constraints those put on the coefficients.
        loglik: the normal log likelihood at its maximum; NaN if ``omega`` is singular.
    """

    rss: Scalar
    rank: Scalar
    aliased: Bool[Array, " p"]
    dependent: Bool[Array, " n"] = per_row(shown=False)
    constraint_rank: Scalar
    loglik: Scalar

    @property
    def _omega(self) -> Matrix:
        assert self._recipe is not None
        return self._recipe.argument("omega")

    def draw(self, key: Array, errors: Errors | None = None) -> Array:
        """Draw the fitted values plus errors of covariance ``scale**2 * omega``."""
        w, parts = single(self, "draw").weights, self._factorized()
        noise = parts.factor() @ (parts.kept * draw_errors(key, errors, w)[parts.order])
        return jnp.where(w > 0, self.fitted + self.scale * unweighted(noise, w), 0)

    def one_step(self) -> OneStep:
        """Delete each row, with its row and column of ``omega``; this is exact."""
        step = without_rows(self.X, self.residuals, self.weights, self._omega, self.intercept)
        return step._replace(exact=True)

    def _factorized(self) -> Pivoted:
        w = self.weights
        omega = jnp.where((w > 0)[:, None] & (w > 0)[None], self._omega, jnp.diag(1 + 0 * w))
        return pivoted(omega, own_units(omega), try_unpivoted=True)

    def _whiten(self, rows: Matrix) -> Matrix:
        parts = self._factorized()
        # A row that the others determine has no innovation.
        white = nan_unless(parts.kept, parts.decorrelate(rows) / parts.spread[:, None])
        return white[jnp.argsort(parts.order)]

    def parameter_count(self) -> Scalar:
        return self.rank + 1

    def new_variance(self, weights: Array) -> Array:
        return self.scale**2 * jnp.mean(jnp.diagonal(self._omega), where=self.weights > 0) / weights

    def explain(self, flag: Status) -> str | None:
        rows = np.flatnonzero(self.dependent)
        listed = ", ".join(map(str, rows[:12])) + (", ..." if len(rows) > 12 else "")
        if flag is Status.INVALID_INPUT:
            return "omega must be symmetric and positive semidefinite, and all data finite"
        if flag is Status.SINGULAR_COVARIANCE:
            return f"omega is singular, so rows {listed} obey exact linear relations"
        if flag is Status.INFEASIBLE:
            return "no coefficients satisfy those relations; check y, or add to omega's diagonal"
        return super().explain(flag)


@estimator
def gls(
    X: Data, y: Data, omega: Data, *, weights: Data | None = None, intercept: bool = True
) -> GLSFit:
    """Fit generalised least squares for errors of covariance ``scale**2 * omega``.

    With ``omega = C C'`` it minimises ``|v|`` subject to ``y = b0 + X b + C v`` (Paige), so
    ``omega`` may be ill-conditioned or singular. Null directions become exact constraints,
    flagged ``SINGULAR_COVARIANCE``; if they contradict each other the fit is ``INFEASIBLE``. See
    Paige (1979).

    Args:
        X: ``(n, k)`` or ``(n,)`` regressors, without a constant column.
        y: ``(n,)`` response.
        omega: ``(n, n)`` symmetric positive semidefinite matrix, known up to a factor.
        weights: ``(n,)`` precision weights. ``omega`` describes the errors times ``sqrt(w)``;
            0 removes a row, and its row and column of ``omega``.
        intercept: whether to put an intercept at ``coef[0]``.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> omega = 0.5 ** np.abs(np.subtract.outer(np.arange(21), np.arange(21)))
    >>> print(jaxreg.gls(X, y, omega).coef.round(4))
    [-39.284    0.5498   1.4835  -0.0896]
    """
    same_rows(X=X, y=y, weights=weights, omega=omega)
    if hasattr(omega, "iloc") and omega.ndim == 2 and set(omega.columns) == set(omega.index):
        same_rows(**{"omega": omega, "omega.T": omega.T})
    X, y, w = as_regression(X, y, weights, intercept)
    require_memory(
        _COPIES * len(y) ** 2 * y.dtype.itemsize,
        f"gls works on {len(y):,} x {len(y):,} matrices, which",
        "Whiten the rows yourself and use ols, or use sur for serially correlated errors.",
    )
    (omega,) = as_arrays(omega=(omega, None))
    if omega.shape != (len(y), len(y)):
        hint = " For unequal variances alone, pass weights to ols." if omega.ndim == 1 else ""
        raise ValueError(f"omega must have shape {(len(y), len(y))}, but has {omega.shape}.{hint}")
    if is_eager() and not np.isfinite(omega).all():
        used = np.asarray(w) > 0
        for i, j in np.argwhere(~np.isfinite(omega) & used[:, None] & used[None])[:1]:
            raise ValueError(
                f"omega is not finite in row {i}, column {j}; mend it, or give a row weight 0."
            )
    return _gls(X, y, w, omega.astype(y.dtype), bool(intercept))


@kernel("intercept")
def _gls(raw_X: Matrix, raw_y: Vector, weights: Vector, omega: Matrix, intercept: bool) -> GLSFit:
    (X, y), w, status = clean(weights, raw_X, raw_y)
    used, given = w > 0, omega
    both = used[:, None] & used[None]
    size = magnitude(jnp.where(both, omega, 0))
    omega = jnp.where(both, omega / size, jnp.eye(len(y), dtype=y.dtype))
    parts = pivoted(omega, own_units(omega), try_unpivoted=True)
    status |= flag(~parts.valid, Status.INVALID_INPUT)

    # Solving for the step from least squares makes the error proportional to the residuals.
    basis = orthonormalize(X, w, intercept)
    start, e, exact = least_squares(basis, X, y, w)
    rows = safe_sqrt(w)[:, None] * jnp.concatenate([basis.u, e[:, None]], axis=1)
    rounding = 64 * epsilon(y) * jnp.sqrt(jnp.sum(w * y * y))
    solution, slack, dependent = _solve(*lax.stop_gradient((parts, rows, basis.aliased, rounding)))
    solution = differentiable(_products, (parts, rows), solution)

    v = parts.decorrelate(misfit(rows, solution.theta)[:, None])[:, 0] / parts.spread
    squares = jnp.sum(jnp.where(parts.kept, v * v, 0))
    informative = jnp.sum(used, dtype=jnp.int32) - jnp.sum(~parts.kept, dtype=jnp.int32)
    df_resid = informative - basis.rank + solution.constraint_rank
    variance = divide(squares, df_resid.astype(y.dtype))
    slack += 8 * jnp.sqrt(rank_tolerance(omega) * variance)
    infeasible = jnp.any(~parts.kept & (jnp.abs(v) > slack))

    transform = basis.transform
    factor = without_rounding(transform @ solution.factor, magnitude(transform, 1), solution)
    cov = nan_unless(df_resid > 0, variance * (factor @ factor.T))
    e = e - basis.u @ solution.theta
    loglik = normal_loglik(squares, w, flag(exact | (df_resid <= 0), Status.EXACT_FIT))
    fit = GLSFit(
        coef=start + transform @ solution.theta,
        **row_fields(raw_X, raw_y, weights, e),
        scale=nan_unless(df_resid > 0, safe_sqrt(variance / size)),
        status=status | flag(infeasible, Status.INFEASIBLE),
        intercept=intercept,
        **covariance_fields(cov, ~basis.aliased),
        df_resid=df_resid,
        rss=squares / size,
        rank=basis.rank,
        aliased=basis.aliased,
        dependent=dependent,
        constraint_rank=solution.constraint_rank,
        loglik=nan_unless(
            jnp.all(parts.kept), loglik - jnp.sum(jnp.log(parts.spread * parts.unit))
        ),
        _recipe=Recipe.of(_gls, (given,), (intercept,)),
    )
    remarks = (
        basis.status
        | flag(~jnp.all(parts.kept), Status.SINGULAR_COVARIANCE)
        | flag(df_resid <= 0, Status.TOO_FEW_ROWS)
        | flag(exact & (df_resid > 0), Status.EXACT_FIT)
        | flag(~jnp.isfinite(squares), Status.ILL_CONDITIONED)
    )
    fit = nan_if_failed(fit, FATAL | Status.INFEASIBLE)
    # These stay with a failed fit, since a singular omega is what explains an infeasible one.
    return fit._replace(status=fit.status | remarks, dependent=dependent)


def _solve(
    parts: Pivoted, rows: Matrix, aliased: Mask, rounding: Scalar
) -> tuple[Solution, Vector, Mask]:
    """Return the solution, how far each exact row may miss, and the dependent rows."""
    # An aliased unknown gets a row of its own, which gives the design full rank.
    eye = jnp.eye(len(aliased), len(aliased) + 1, dtype=rows.dtype)
    padded = jnp.concatenate([jnp.where(aliased[:, None], eye, 0), rows])
    free = unconstrained(*paige(padded, block_diag(eye[:, :-1], parts.factor())))

    def constrained() -> tuple[Solution, Vector, Mask]:
        combinations = parts.decorrelate(jnp.eye(len(rows), dtype=rows.dtype))
        length = jnp.linalg.norm(combinations, axis=1)
        tolerance = length * rank_tolerance(parts.lower) ** 0.5
        solution = impose(free, jnp.where(parts.kept[:, None], 0, combinations @ rows), tolerance)
        slack = length * rounding + tolerance * jnp.linalg.norm(solution.theta)
        return solution, slack, parts.dependent(combinations)

    regular = (free, jnp.zeros_like(parts.unit), jnp.zeros_like(parts.kept))
    return only_if(~jnp.all(parts.kept), constrained, regular)


def _products(problem: tuple[Pivoted, Matrix]) -> tuple[Matrix, Matrix]:
    parts, rows = problem
    white = parts.decorrelate(rows) / parts.spread[:, None]
    soft, hard = (jnp.where(mask[:, None], white, 0) for mask in (parts.kept, ~parts.kept))
    return soft.T @ soft, hard.T @ hard
