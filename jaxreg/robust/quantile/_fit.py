"""Linear quantile regression."""

from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxreg._base import (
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
    static,
    with_labels,
)
from jaxreg._base.result import presenter
from jaxreg._inputs import as_choice, as_regression, as_setting, clean, estimator
from jaxreg._model import Derivatives, Errors, InferenceFit, Recipe, covariance_fields, row_fields
from jaxreg._model.effects import bread_in_basis
from jaxreg._model.noise import standard_noise
from jaxreg._numerics import MAD_TO_SD, divide, median, nan_unless, safe_sqrt
from jaxreg._numerics.distributions import normal_ppf
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import orthonormalize, solve_positive
from jaxreg.robust.quantile._density import bandwidth, by_kernel, by_neighbours
from jaxreg.solvers import implicit
from jaxreg.solvers.internal import Vertex, least_absolute

Density = Literal["nid", "ker"]
Weighting = Literal["precision", "loss"]


class _Options(NamedTuple):
    intercept: bool
    weighting: Weighting
    density: Density | None


class QuantileFit(InferenceFit):
    """The result of ``quantile_regression``; ``fitted`` and ``predict`` give the quantile.

    With f the ``densities``, and x a row of the weighted design, ``cov`` is
    ``quantile * (1 - quantile) * B @ sum(x x') @ B``, where ``B = inv(sum(f x x'))``. The
    ``scale`` is the MAD of the weighted residuals, made consistent at the normal.

    Attributes:
        quantile: the share of responses that lie below the fit.
        objective: the minimum of the summed check loss.
        densities: ``(n,)`` the estimated density of each weighted error at 0.
        density: the method that gave them.
        rank: the number of columns that are not aliased.
        aliased: ``(p,)`` marks columns that depend on earlier ones.
        iterations: the solver's steps.

    >>> fits = jaxreg.quantile_regression(*jaxreg.datasets.stackloss(), [0.25, 0.75])
    >>> print(fits.stderr.shape, fits.by_quantile()[0.75].stderr.shape)
    (2, 4) (4,)
    """

    shown_fields = ("quantile", "coef")
    input_fields = (*InferenceFit.input_fields, "quantile")
    paddable = rough_step = True
    refit_rows = 2000

    quantile: Scalar
    objective: Scalar
    densities: Float[Array, " n"] = per_row()
    density: Density | None = static()
    rank: Scalar
    aliased: Bool[Array, " p"]
    iterations: Scalar
    _slopes: Float[Array, " n"] = per_row()
    """The check loss's slope in each row; on the fit, the value that makes the scores sum to 0."""
    _middle: Scalar
    """The median of the weighted residuals."""

    @property
    def _weighting(self) -> Weighting:
        assert self._recipe is not None
        return self._recipe.argument("options").weighting

    def loss_derivatives(self) -> Derivatives:
        w = jnp.where(self.weights > 0, self.weights, 0)
        size = _row_sizes(w, self._weighting)[0]
        return Derivatives(size * self._slopes, size * size * self.densities, w)

    def standardized_residuals(self) -> Array:
        """Return the weighted residuals, less their median, over the scale."""
        return _standardized(single(self, "standardized_residuals"))

    def draw(self, key: Array, errors: Errors | None = None) -> Array:
        """Draw noise of the fitted scale, placed so that normal noise has the fit as quantile."""
        stretch = _row_sizes(single(self, "draw").weights, self._weighting)[1]
        noise = standard_noise(key, errors, stretch**2) - divide(normal_ppf(self.quantile), stretch)
        return jnp.where(self.weights > 0, self.fitted + self.scale * noise, 0)

    def by_quantile(self) -> dict[float, Self]:
        """Split the fit of several quantiles into single fits, which keep its names."""
        if not is_eager() or np.ndim(self.status) > 1:
            raise ValueError("by_quantile takes the fit of one data set, outside jit and vmap.")
        # The shortest decimals that give each quantile, so that 0.1 finds it in float32 too.
        keys = [float(str(one)) for one in np.atleast_1d(np.asarray(self.quantile))]
        if len(set(keys)) < len(keys):
            raise ValueError(
                "This is a batch with a quantile in it twice. Take one of its fits with "
                "jax.tree.map(lambda a: a[i], fit)."
            )
        if not np.ndim(self.status):
            return {keys[0]: self}
        return {key: with_labels(_member(self, i), self.labels) for i, key in enumerate(keys)}

    def summary(self) -> Any:
        """Return a table of the fit; several quantiles stand side by side."""
        if not np.ndim(self.status):
            return super().summary()
        fits = {f"{key:g}": fit for key, fit in self.by_quantile().items()}
        return presenter().compare(fits, errors="below", title="Quantile regression")

    def with_covariance(self, *args: Any, **options: Any) -> Self:
        """Do as ``InferenceFit.with_covariance``, for each quantile if there are several."""
        if not np.ndim(self.status):
            return super().with_covariance(*args, **options)
        fits = [fit.with_covariance(*args, **options) for fit in self.by_quantile().values()]
        stacked = jax.tree.map(lambda *leaves: jax.device_put(np.stack(leaves)), *fits)
        return with_labels(stacked, fits[0].labels)

    def explain(self, flag: Status) -> str | None:
        if np.ndim(self.status):
            places = np.flatnonzero(np.asarray(self.status) & flag)
            listed = ", ".join(f"{one:g}" for one in np.asarray(self.quantile)[places])
            reason = with_labels(_member(self, places[0]), self.labels).explain(flag)
            return reason and f"at {listed}, {reason}"
        if flag is Status.EXACT_FIT:
            return "more than half of the rows lie exactly on the fit, so the scale is 0"
        if flag is Status.DEGENERATE and self.density is None:
            return 'a covariance needs the densities; fit with density="nid" or "ker"'
        if flag is Status.DEGENERATE and np.isnan(self.bread()).any():
            other = 'try density="ker", or ' * (self.density == "nid")
            return (
                "too few rows have a positive density for standard errors, as happens with ties "
                f"or an extreme quantile; {other}use the bootstrap"
            )
        return super().explain(flag)


@estimator
def quantile_regression(
    X: Data,
    y: Data,
    quantile: Data = 0.5,
    *,
    density: Density | None = "nid",
    weights: Data | None = None,
    weighting: Weighting = "precision",
    intercept: bool = True,
    max_iter: Data = 500,
) -> QuantileFit:
    """Fit a quantile of the response: minimise ``sum(r * (quantile - (r < 0)))``.

    The minimum is exact to rounding. If it is not unique, the result lies inside the set of
    minima, as the median of an even sample does. See Koenker and Bassett (1978).

    Args:
        X: ``(n, k)`` or ``(n,)`` regressors, without a constant column.
        y: ``(n,)`` response.
        quantile: a number between 0 and 1. ``(m,)`` of them give a batch of fits, as ``vmap`` does.
        density: how standard errors estimate the errors' density, named as in R's quantreg.
            ``"nid"`` takes two more fits, at neighbouring quantiles, and ``"ker"`` a kernel of the
            residuals. None leaves ``cov`` NaN, and is fastest.
        weights: ``(n,)`` weights; 0 removes a row.
        weighting: ``"precision"`` multiplies each row's loss by ``sqrt(w)``; ``"loss"`` by ``w``,
            as R's ``rq`` does, which suits counts and sampling weights.
        intercept: whether to put an intercept at ``coef[0]``.
        max_iter: the most steps of the solver.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(jaxreg.quantile_regression(X, y, 0.5).coef.round(3))
    [-39.69    0.832   0.574  -0.061]
    """
    X, y, w = as_regression(X, y, weights, intercept)
    several = np.ndim(quantile) > 0
    quantile = as_setting("quantile", quantile, y.dtype, above=0, below=1, ndim=int(several))
    if several and (not len(quantile) or (is_eager() and len({*quantile}) < len(quantile))):
        raise ValueError("quantile must hold at least one number, and none twice.")
    options = _Options(
        bool(intercept),
        as_choice("weighting", weighting, ("precision", "loss")),
        as_choice("density", density, ("nid", "ker", None)),
    )
    max_iter = as_setting("max_iter", max_iter, y.dtype, at_least=0)
    return (_fit_each if several else _fit)(X, y, w, quantile, max_iter, options)


@kernel("options")
def _fit_each(
    X: Matrix, y: Vector, weights: Vector, quantiles: Vector, max_iter: Scalar, options: _Options
) -> QuantileFit:
    return jax.vmap(lambda one: _fit(X, y, weights, one, max_iter, options))(quantiles)


@kernel("options", rows="raw_X raw_y weights")
def _fit(
    raw_X: Matrix,
    raw_y: Vector,
    weights: Vector,
    raw_quantile: Scalar,
    max_iter: Scalar,
    options: _Options,
) -> QuantileFit:
    (X, y), w, invalid = clean(weights, raw_X, raw_y)
    invalid |= flag(jnp.isnan(raw_quantile) | jnp.isnan(max_iter), Status.INVALID_INPUT)
    quantile = jnp.where(jnp.isnan(raw_quantile), 0.5, raw_quantile)
    basis, used = orthonormalize(X, w, options.intercept), w > 0
    size, stretch = _row_sizes(w, options.weighting)
    A, b, free = basis.u * size[:, None], y * size, ~basis.aliased
    # A replicate that has already failed takes no steps, so it cannot hold up its batch.
    steps = jnp.where(invalid == 0, max_iter, 0)

    def solve(quantile: Scalar, start: Vector) -> tuple[Vector, Vertex]:
        vertex = least_absolute(*lax.stop_gradient((A, b, None, start, steps, quantile)))
        return implicit(_balance, vertex.x, (A, b, free, vertex)), vertex

    def neighbour(quantile: Scalar) -> tuple[Vector, Scalar]:
        moved, vertex = solve(quantile, x)
        return moved, vertex.converged

    x, vertex = solve(quantile, (w * y) @ basis.u)
    coef, fitted = basis.uncenter(basis.t @ x), basis.u @ x
    r, n = y - fitted, jnp.sum(used, dtype=jnp.int32)
    terms = jnp.abs(y) + jnp.abs(X) @ jnp.abs(coef[options.intercept :])
    on_fit = used & (jnp.abs(r) <= 8 * epsilon(y) * (terms + jnp.abs(basis.u) @ jnp.abs(x)))
    exact, short = 2 * jnp.sum(on_fit) > n, n <= basis.rank

    step, converged = bandwidth(quantile, jnp.maximum(n, 1).astype(y.dtype)), vertex.converged
    densities, cov = jnp.full_like(y, jnp.nan), jnp.full_like(basis.t, jnp.nan)
    outcome = basis.status | flag(short, Status.TOO_FEW_ROWS)
    if options.density == "nid":
        densities, both = by_neighbours(A, neighbour, quantile, step)
        converged &= both
    elif options.density == "ker":
        densities = by_kernel(size * jnp.where(on_fit, 0, r), used, quantile, step)
    if options.density is not None:
        bread = bread_in_basis(basis, size * size * densities)
        defined = ~jnp.any(jnp.isnan(bread)) & ~short
        effects = basis.transform @ jnp.where(defined, bread, 0)
        cov = nan_unless(defined, quantile * (1 - quantile) * effects @ (A.T @ A) @ effects.T)
        outcome |= flag(~defined & ~short, Status.DEGENERATE)

    middle = median(stretch * r, used)
    scale = jnp.where(exact, 0, MAD_TO_SD * median(jnp.abs(stretch * r - middle), used))
    fit = QuantileFit(
        coef=coef,
        **row_fields(raw_X, raw_y, weights, r, fitted),
        scale=nan_unless(~short, scale),
        status=invalid,
        intercept=options.intercept,
        **covariance_fields(cov, free),
        df_resid=n - basis.rank,
        quantile=raw_quantile,
        objective=size @ (r * (quantile - (r < 0))),
        densities=densities,
        density=options.density,
        rank=basis.rank,
        aliased=basis.aliased,
        iterations=vertex.iterations,
        _slopes=_balanced_slopes(A, vertex, quantile),
        _middle=middle,
        _recipe=Recipe.of(_fit, (raw_quantile, max_iter), (options,)),
    )
    outcome |= flag(~converged, Status.NOT_CONVERGED) | flag(exact & ~short, Status.EXACT_FIT)
    return nan_if_failed(fit, outcome=outcome)


def _balance(x: Vector, known: tuple[Matrix, Vector, Mask, Vertex]) -> Vector:
    """Return what is 0 at a minimum."""
    A, b, free, vertex = known
    return jnp.where(free, vertex.dual_at(b - A @ x) @ A, x)


def _balanced_slopes(A: Matrix, vertex: Vertex, quantile: Scalar) -> Vector:
    """Return the check loss's slopes, with the derivative that keeps the scores' sum at 0.

    The rows on the fit take up any imbalance.
    """
    slopes = vertex.dual / 2 + (quantile - lax.stop_gradient(quantile))
    yielding = A * divide(vertex.stiffness, jnp.max(vertex.stiffness))[:, None]
    imbalance = slopes @ A
    return (
        slopes
        - yielding @ solve_positive(yielding.T @ A, imbalance - lax.stop_gradient(imbalance))[0]
    )


def _row_sizes(w: Vector, weighting: Weighting) -> tuple[Vector, Vector]:
    """Return what multiplies each row's loss, and what gives all errors one variance."""
    return (safe_sqrt(w),) * 2 if weighting == "precision" else (w, (w > 0).astype(w.dtype))


@kernel()
def _standardized(fit: QuantileFit) -> Vector:
    (r,), w, _ = clean(fit.weights, fit.residuals)
    deviations = _row_sizes(w, fit._weighting)[1] * r - fit._middle
    return nan_unless(w > 0, divide(deviations, fit.scale, jnp.nan))


def _member(fits: Any, place: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf)[place]), fits)
