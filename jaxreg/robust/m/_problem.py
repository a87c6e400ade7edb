"""An M-estimation problem in well-scaled coordinates, and its optimality condition."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxreg._base import Array, Mask, Matrix, Result, Scalar, Vector, epsilon, static
from jaxreg._inputs import with_intercept
from jaxreg._numerics import MAD_TO_SD, divide, median, safe_sqrt
from jaxreg.linalg.internal import Basis, orthonormalize
from jaxreg.losses import Loss
from jaxreg.solvers.internal import smallest_size

Rule = Literal["fixed", "mad", "verboon", "budget"]


class Settings(Result):
    """Everything but the data; a term that is None is absent and costs nothing.

    Attributes:
        rule: how the scale follows from the residuals.
        scale: the scale itself under ``"fixed"``; under ``"budget"``, the sum of the amounts by
            which the residuals may pass it.
    """

    loss: Loss
    max_iter: Scalar
    tol: Scalar
    scale: Scalar | None = None
    l1: Scalar | None = None
    l2: Scalar | None = None
    max_l1: Scalar | None = None
    max_l2: Scalar | None = None
    start: Vector | None = None
    rule: Rule = static(default="mad")
    intercept: bool = static(default=True)
    penalize_intercept: bool = static(default=False)
    weighting: str = static(default="precision")
    solver: Any = static(default="auto")

    @property
    def separable(self) -> bool:
        """Whether a term needs each coefficient to be a coordinate of its own."""
        return not (self.l1 is None and self.max_l1 is None and self.max_l2 is None)

    def strengths(self, multipliers: Vector | None = None) -> tuple[Any, Any]:
        """Return the L1 and L2 penalties, with the bounds' ``multipliers`` added if given."""
        l1, l2 = (0 if value is None else value for value in (self.l1, self.l2))
        return (l1, l2) if multipliers is None else (l1 + multipliers[0], l2 + multipliers[1])


class Found(NamedTuple):
    """What a solver hands back: coordinates, scale and the bounds' two multipliers."""

    x: Vector
    scale: Scalar
    multipliers: Vector
    iterations: Scalar
    converged: Scalar


class Problem(Result):
    """Minimise ``scale**2 * sum(w / stretch**2 * rho(stretch * (y - u @ x) / scale))`` plus terms.

    Attributes:
        stretch: ``(n,)`` factor that gives all residuals one variance.
        counted: ``(n,)`` marks the rows that estimate the scale.
        penalized: ``(p, p)`` takes ``x`` to the coefficients that penalties and bounds act on.
        column_sizes, least: ``column_sizes @ abs(x) + least`` bounds the terms of a fitted value.
    """

    u: Float[Array, "n p"]
    y: Float[Array, " n"]
    w: Float[Array, " n"]
    stretch: Float[Array, " n"]
    counted: Bool[Array, " n"]
    penalized: Float[Array, "p p"]
    column_sizes: Float[Array, " p"]
    least: Scalar
    settings: Settings

    def noise(self, x: Vector) -> Scalar:
        """Return the rounding error of a residual."""
        return epsilon(x) * (self.column_sizes @ jnp.abs(x) + self.least)

    def floor(self, x: Vector) -> Scalar:
        """Return the least scale that differs from 0."""
        rows = jnp.maximum(jnp.sum(self.w > 0), 1).astype(x.dtype)
        stretch = jnp.sum(jnp.where(self.w > 0, self.stretch, 0)) / rows
        return lax.stop_gradient(self.noise(x) * stretch)

    def scale(self, r: Vector) -> Scalar:
        """Return the scale that the rule gives to residuals ``r``."""
        rule, given, size = self.settings.rule, self.settings.scale, jnp.abs(self.stretch * r)
        if given is not None and rule == "fixed":
            return given
        if given is not None:
            # The threshold of the projection onto the L1 ball.
            largest = jnp.sort(jnp.where(self.counted, size, 0), descending=True)
            return jnp.max((jnp.cumsum(largest) - given) / jnp.arange(1, len(r) + 1, dtype=r.dtype))
        middle = median(size, self.counted)
        if rule == "mad":
            return MAD_TO_SD * middle
        # Verboon's cut-off: two thirds of the median size plus four MADs of the sizes.
        return 2 / 3 * (middle + 4 * median(jnp.abs(size - middle), self.counted))

    def standardize(self, r: Vector, x: Vector, scale: Scalar) -> Vector:
        """Return the standardised residuals, kept off 0, where weights can be inf."""
        least = lax.stop_gradient(jnp.clip(self.floor(x) / scale, epsilon(r), epsilon(r) ** 0.5))
        z = self.stretch * r / scale
        return jnp.where(jnp.abs(z) < least, least, z)

    def losses(self, r: Vector, scale: Scalar) -> Vector:
        """Return each row's term of the objective."""
        rho = self.settings.loss.rho(jnp.where(self.w > 0, self.stretch * r, 0) / scale)
        return scale * (scale * (rho if self.settings.weighting == "precision" else self.w * rho))

    def penalty(self, x: Vector, multipliers: Vector | None = None) -> Scalar:
        """Return the penalties' part of the objective."""
        (l1, l2), coef = self.settings.strengths(multipliers), self.penalized @ x
        return l1 * jnp.sum(jnp.abs(coef)) + l2 * (coef @ coef) / 2

    def ridge(self) -> Matrix:
        """Return the Hessian of the L2 penalty."""
        return self.settings.strengths()[1] * (self.penalized.T @ self.penalized)

    def free(self, x: Vector) -> Mask:
        """Mark the coordinates that neither aliasing nor an L1 term holds at 0."""
        if not self.settings.separable:
            # With no penalty the matrix is a constant, which XLA would reduce as it compiles.
            shrunk = self.settings.l2 is not None and jnp.any(self.penalized != 0, axis=0)
            return jnp.any(self.u != 0, axis=0) | shrunk
        sparse = self.settings.l1 is not None or self.settings.max_l1 is not None
        held = (jnp.diagonal(self.penalized) != 0) & sparse
        return (x != 0) | (~held & jnp.any(self.u != 0, axis=0))


def pose(
    X: Matrix, y: Vector, w: Vector, counted: Mask, settings: Settings
) -> tuple[Problem, Basis, Vector]:
    """Return the problem for clean data, the basis of its coordinates, and a first guess."""
    shrunk = jnp.arange(X.shape[1] + settings.intercept) >= (
        settings.intercept and not settings.penalize_intercept
    )
    basis = _coordinates(X, w, shrunk, settings)
    # The columns count with their offsets, because the data were rounded before any centring.
    size = divide(w, jnp.sum(w)) @ with_intercept(jnp.abs(X), settings.intercept)
    plain = not settings.separable and settings.l2 is None
    problem = Problem(
        u=basis.u,
        y=y,
        w=w,
        stretch=safe_sqrt(w) if settings.weighting == "precision" else jnp.ones_like(w),
        counted=counted,
        penalized=jnp.where(shrunk[:, None] & (not plain), basis.transform, 0),
        column_sizes=lax.stop_gradient(size @ jnp.abs(basis.t)),
        least=lax.stop_gradient(smallest_size(jnp.where(w > 0, y, 0))),
        settings=settings,
    )
    return problem, basis, lax.stop_gradient(_first_guess(problem, basis, X))


def _coordinates(X: Matrix, w: Vector, shrunk: Mask, settings: Settings) -> Basis:
    """Orthonormalise the design if the terms allow it, and else only scale its columns."""
    intercept = settings.intercept
    if not settings.separable and settings.l2 is None:
        return orthonormalize(X, w, intercept)
    frozen, weight = lax.stop_gradient((X, w))
    # Measuring from a row makes a constant column exactly 0.
    anchor = frozen[jnp.argmax(weight)]
    center = anchor + divide(weight, jnp.sum(weight)) @ (frozen - anchor[None])
    if not intercept or (settings.separable and settings.penalize_intercept):
        center = jnp.zeros_like(center)
    design = with_intercept(X - center[None], intercept)
    if settings.separable:
        size = lax.stop_gradient(jnp.max(jnp.abs(jnp.where(w[:, None] > 0, design, 0)), axis=0))
        size = size * jnp.sqrt(weight @ divide(lax.stop_gradient(design), size[None]) ** 2)
        unit = divide(1, size, 1)
        return Basis(
            u=design * unit[None],
            t=jnp.diag(unit),
            center=center,
            aliased=jnp.zeros_like(shrunk),
            status=jnp.int32(0),
            intercept=intercept,
        )
    # The L2 penalty is p more rows of data, so the basis keeps the columns that it identifies.
    rows = jnp.eye(len(shrunk), dtype=X.dtype)
    rows = rows.at[0, 1:].set(-center) if intercept else rows
    strength = jnp.where(shrunk, jnp.nan_to_num(settings.l2), 0)  # type: ignore[arg-type]
    basis = orthonormalize(
        jnp.concatenate([design, rows]), jnp.concatenate([w, strength]), intercept=False
    )
    return basis._replace(u=basis.u[: len(X)], center=center, intercept=intercept)


def _first_guess(problem: Problem, basis: Basis, X: Matrix) -> Vector:
    start, intercept = problem.settings.start, basis.intercept
    projection = (problem.w * problem.y) @ problem.u
    if start is None and not problem.settings.separable:
        return projection
    if start is None:
        return jnp.where(jnp.diagonal(problem.penalized) == 0, projection, 0)
    if problem.settings.separable:
        centred = start.at[0].add(basis.center @ start[1:]) if intercept else start
        return centred / jnp.diagonal(basis.t)
    fitted = with_intercept(X, intercept) @ start
    shrunk = problem.settings.strengths()[1] * (start @ problem.penalized)
    return (problem.w * fitted) @ problem.u + shrunk


def scale_condition(problem: Problem, x: Vector, scale: Scalar) -> Scalar:
    """Return what is 0 when ``scale`` is that of the residuals at ``x``, or mere rounding."""
    target = problem.scale(problem.y - problem.u @ x)
    if problem.settings.rule == "fixed":
        return scale - target
    return scale - jnp.where(is_exact(problem, x, scale), lax.stop_gradient(scale), target)


def is_exact(problem: Problem, x: Vector, scale: Scalar) -> Scalar:
    """Tell whether an estimated scale is rounding error."""
    return (scale <= 3 * problem.floor(x)) & (problem.settings.rule != "fixed")


def condition(unknowns: tuple[Array, ...], problem: Problem) -> tuple[Array, ...]:
    """Return what is 0 at a minimum, for the coordinates, the scale and the multipliers."""
    x, scale, multipliers = unknowns
    settings, r = problem.settings, problem.y - problem.u @ x
    weight = problem.w * settings.loss.weight(problem.standardize(r, x, scale))
    # A minimum can be flat, as for two outliers alone in a category. These terms have value 0,
    # and a slope just large enough to give such a direction a finite derivative.
    slight = epsilon(x) ** 0.75
    score = weight * r + slight * lax.stop_gradient(weight) * (r - lax.stop_gradient(r))
    slope = score @ problem.u - slight * lax.stop_gradient(
        divide(jnp.sum(weight * jnp.abs(r)), jnp.sum(problem.w * jnp.abs(r)), 1)
    ) * (x - lax.stop_gradient(x))
    (l1, l2), coef = problem.settings.strengths(multipliers), problem.penalized @ x
    slope = slope - (l1 * jnp.sign(coef) + l2 * coef) @ problem.penalized
    excess = [
        jnp.zeros_like(scale)
        if settings.max_l1 is None
        else jnp.sign(coef) @ coef - settings.max_l1,
        jnp.zeros_like(scale)
        if settings.max_l2 is None
        else safe_sqrt(coef @ coef) - settings.max_l2,
    ]
    return (
        jnp.where(problem.free(x), slope, x),
        scale_condition(problem, x, scale),
        jnp.where(multipliers > 0, jnp.stack(excess), multipliers),
    )
