"""The linear mixed model with variance components."""

import math
from collections.abc import Sequence
from typing import Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxreg._base import (
    Array,
    Data,
    Matrix,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    nan_if_failed,
    per_row,
    single,
    static,
)
from jaxreg._inputs import (
    as_arrays,
    as_choice,
    as_key,
    as_limits,
    as_rows,
    as_setting,
    clean,
    estimator,
    same_rows,
)
from jaxreg._inputs.new_weights import finds_new_weights
from jaxreg._model import Errors, InferenceFit, OneStep, Recipe, covariance_fields, row_fields
from jaxreg._model.deletion import penalized_basis
from jaxreg._model.fit import in_scales
from jaxreg._model.inference import IntervalKind, as_new_weights, t_limits
from jaxreg._model.likelihood import Likelihood
from jaxreg._model.noise import draw_errors, standard_noise
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg._runtime.memory import require_memory
from jaxreg.linalg.internal import least_squares, orthonormalize
from jaxreg.smoothing._correlated import (
    Groups,
    Pattern,
    as_groups,
    estimate_factor,
    inference,
    rotated,
)
from jaxreg.smoothing._variance_components import (
    Products,
    System,
    estimate,
    henderson,
    satterthwaite,
)
from jaxreg.solvers import one_step

Method = Literal["reml", "ml"]


class MixedFit(InferenceFit, Likelihood):
    """The result of ``mixed_model``; ``fitted`` and ``residuals`` include the random effects.

    Attributes:
        Z: ``(n, q)`` the random-effect columns of all components, side by side.
        sizes: how many of them each component has.
        random_effects: ``(q,)`` their best linear unbiased predictions.
        random_stderr: ``(q,)`` the standard deviations of those predictions' errors.
        variances: ``(g,)`` each component's variance; the error's is ``scale ** 2``.
        covariance: ``(g, g)`` that of one level's effects in the components.
        ratios: ``(g,)`` ``variances / scale ** 2``.
        loglik: the log likelihood, restricted for REML, with nlme's constants.
        edf: the trace of the hat matrix. ``df_resid`` is ``n - edf``.
        df_coef: ``(p,)`` Satterthwaite's degrees of freedom, which ``pvalues`` and ``conf_int``
            use; n - p if the ratios are given.
        aliased: ``(p,)`` marks fixed columns that depend on earlier ones.
        iterations: Newton steps.
    """

    shown_fields = ("coef", "variances", "scale")

    Z: Float[Array, "n q"] = per_row(shown=False)
    sizes: tuple[int, ...] = static()
    random_effects: Float[Array, " q"]
    random_stderr: Float[Array, " q"]
    variances: Float[Array, " g"]
    ratios: Float[Array, " g"]
    loglik: Scalar
    edf: Scalar
    df_coef: Float[Array, " p"]
    aliased: Bool[Array, " p"]
    iterations: Scalar
    method: Method = static()
    covariance: Float[Array, "g g"]
    _factor: Float[Array, "g g"] | None = None

    @property
    def correlated(self) -> Groups:
        """The groups of components whose effects are correlated, by their numbers."""
        assert self._recipe is not None
        return self._recipe.argument("groups")

    @property
    def _ratios_given(self) -> bool:
        return self._recipe is not None and self._recipe.argument("given") is not None

    def predict(  # type: ignore[override]
        self, X: Data, Z: Data | Sequence[Data] | None = None
    ) -> Array:
        """Return ``(m,)`` predictions; without ``Z`` they are for the population, u = 0."""
        fixed = super().predict(X)
        if Z is None:
            return fixed
        return fixed + jnp.matmul(self.random_effects, self._new_Z(X, Z).T, precision="highest")

    @finds_new_weights
    def predict_interval(  # type: ignore[override]
        self,
        X: Data,
        level: Data = 0.95,
        *,
        Z: Data | Sequence[Data] | None = None,
        kind: IntervalKind = "prediction",
        weights: Data = 1.0,
    ) -> Matrix:
        """Return ``(m, 2)`` limits for a new response, or for its mean, around ``predict(X, Z)``.

        Without ``Z`` the mean is the population's, and a new response is from new groups: it has
        the variance that the random effects give to the average fitted row.
        """
        if Z is None:
            return super().predict_interval(X, level, kind=kind, weights=weights)
        same_rows(X=X, weights=weights)
        new = single(self, "predict_interval").new_rows(X)
        stderr = _stderr_in_groups(self, new, self._new_Z(X, Z), as_new_weights(kind, weights, new))
        return t_limits(self.predict(X, Z), stderr, self.df_resid, level)

    def fit_to(self, y: Array, weights: Vector) -> Self:
        assert self._recipe is not None
        return self._recipe(self.X, y, jnp.split(self.Z, np.cumsum(self.sizes)[:-1], 1), weights)

    def draw(self, key: Array, errors: Errors | None = None) -> Array:
        """Draw new normal random effects and new errors, around the fixed part."""
        w, key = single(self, "draw").weights, as_key(key)
        effects = draw_errors(jax.random.fold_in(key, 1), None, jnp.ones_like(self.random_effects))
        noise = self._loadings(self.Z) @ effects + standard_noise(key, errors, w)
        return jnp.where(w > 0, self.fitted - self.Z @ self.random_effects + self.scale * noise, 0)

    def standardized_residuals(self) -> Array:
        """Return the weighted residuals about the predicted random effects, over the scale."""
        return in_scales(self.residuals, self.weights, self.scale)

    def one_step(self) -> OneStep:
        """Delete each row at fixed ratios of the variances, which is exact if they were given."""
        w, p = self.weights, len(self.coef)
        design, penalty = self._as_ridge()
        step = one_step(design, w * self.residuals, w, intercept=self.intercept, penalty=penalty)
        return OneStep(step.dfbeta[:, :p], step.dffit, step.leverage, exact=self._ratios_given)

    def _loadings(self, Z: Matrix) -> Matrix:
        """Return the columns of effects that are independent, with the error's variance."""
        if self._factor is not None:
            return Z @ Pattern(self.sizes, self.correlated).expand(self._factor)
        return Z * safe_sqrt(jnp.repeat(self.ratios, np.array(self.sizes)))[None]

    def _as_ridge(self) -> tuple[Matrix, Vector]:
        penalty = jnp.concatenate([jnp.zeros_like(self.coef), jnp.ones_like(self.random_effects)])
        return jnp.concatenate([self.X, self._loadings(self.Z)], axis=1), penalty

    def new_variance(self, weights: Array) -> Array:
        (loadings,), w, _ = clean(self.weights, self._loadings(self.Z))
        return self.scale**2 * (jnp.mean(jnp.sum(loadings**2, axis=1), where=w > 0) + 1 / weights)

    def _new_Z(self, X: Data, Z: Data | Sequence[Data]) -> Matrix:
        same_rows(X=X, **{name: block for name, (block, _) in _blocks(Z).items()})
        blocks, m, q = as_arrays(**_blocks(Z)), len(self.new_rows(X)), sum(self.sizes)
        if any(len(block) != m for block in blocks) or sum(b.shape[1] for b in blocks) != q:
            raise ValueError(f"Z must have as many rows as X and {q} columns in all.")
        return jnp.concatenate(blocks, axis=1).astype(self.coef.dtype)

    def parameter_count(self) -> Scalar:
        return (
            jnp.sum(~self.aliased, axis=-1)
            + 1
            + (0 if self._ratios_given else len(Pattern(self.sizes, self.correlated).free[0]))
        )

    def observation_count(self) -> Scalar:
        spent = jnp.sum(~self.aliased, axis=-1) if self.method == "reml" else 0
        return super().observation_count() - spent

    def coef_df(self) -> Array:
        return self.df_coef

    def explain(self, flag: Status) -> str | None:
        if flag is Status.DEGENERATE:
            return (
                "a variance cannot be told apart from the fixed effects, the error or another "
                "component, so the variances are NaN; drop that part of Z"
            )
        return super().explain(flag)


@estimator(takes="mixed")
def mixed_model(
    X: Data,
    y: Data,
    Z: Data | Sequence[Data],
    *,
    method: Method = "reml",
    ratios: Data | None = None,
    correlated: bool | Sequence[Sequence[int]] = False,
    weights: Data | None = None,
    intercept: bool = True,
    max_iter: Data = 100,
    tol: Data | None = None,
) -> MixedFit:
    """Fit ``y = b0 + X b + Z u + error`` with normal u, by Henderson's equations.

    Z is dense, and each step costs O(q^3), which suits up to a few thousand random effects. See
    Pinheiro and Bates (2000).

    Args:
        X: ``(n, k)`` or ``(n,)`` fixed regressors, without a constant column; k may be 0.
        y: ``(n,)`` response.
        Z: ``(n, q)`` columns whose effects share one variance, such as group dummies, or a
            sequence of such matrices, with a variance each.
        method: ``"reml"`` or ``"ml"``.
        ratios: known ratios of each component's variance to the error's; by default estimated.
        correlated: lists of the components whose effects are correlated within each level, such as
            ``[(0, 1)]`` for an intercept and a slope; True for all. Column j of each is level j.
        weights: ``(n,)`` precision weights of the errors; 0 removes a row.
        intercept: whether to put an intercept at ``coef[0]``.
        max_iter, tol: the limit on Newton steps, and the step at which they stop.

    >>> y = np.array([1.0, 3.0, 5.0, 7.0, 10.0, 12.0])
    >>> fit = jaxreg.mixed_model(np.empty((6, 0)), y, np.repeat(np.eye(3), 2, axis=0))
    >>> print(fit.variances.round(3), (fit.scale**2).round(3))
    [19.333] 2.0
    """
    as_choice("method", method, ("reml", "ml"))
    shapes = [np.shape(block) for block, _ in _blocks(Z).values() if hasattr(block, "shape")]
    if q := sum(math.prod(shape[1:]) for shape in shapes):
        n = math.prod(shapes[0][:1])
        require_memory(
            8 * (5 * n + 10 * q) * q,
            f"mixed_model holds its {q:,} random effects for {n:,} rows in dense matrices, which",
            "Merge groups, or fit a sample of them.",
        )
    (X, y, *blocks), w = as_rows(weights, binary=False, X=(X, 2), y=(y, 1), **_blocks(Z))
    if X.shape[1] == 0 and not intercept:
        raise ValueError("X has no columns and intercept is False; give the model a fixed effect.")
    if any(block.shape[1] == 0 for block in blocks):
        raise ValueError("Z has no columns; for a model without random effects use jaxreg.ols.")
    if ratios is not None:
        ndim = 1 if isinstance(ratios, list | tuple) else min(np.ndim(ratios), 1)
        ratios = as_setting("ratios", ratios, y.dtype, at_least=0, ndim=ndim)
        if ratios.size != len(blocks):
            raise ValueError(
                f"ratios has {ratios.size} entries but Z has {len(blocks)} components."
            )
    limits = as_limits(max_iter, tol, y.dtype, power=0.5, strict=True)
    groups = as_groups(correlated, [block.shape[1] for block in blocks])
    if groups and ratios is not None:
        raise ValueError("ratios is for independent components; leave it or correlated out.")
    return _mixed(X, y, blocks, w, ratios, limits, bool(intercept), method, groups)


@kernel()
def _stderr_in_groups(fit: MixedFit, X: Matrix, Z: Matrix, weights: Array | None) -> Vector:
    design, penalty = fit._as_ridge()
    (design,), w, _ = clean(fit.weights, design)
    basis = penalized_basis(design, w, fit.intercept, penalty)[0]
    u = basis.centered(jnp.concatenate([X, fit._loadings(Z)], axis=1)) @ basis.t
    return fit.scale * safe_sqrt(jnp.sum(u * u, axis=1) + (0 if weights is None else 1 / weights))


def _blocks(Z: Data) -> dict[str, tuple[Data, int]]:
    if isinstance(Z, list | tuple) and Z and any(np.ndim(block) == 2 for block in Z):
        return {f"Z[{i}]": (block, 2) for i, block in enumerate(Z)}
    return {"Z": (Z, 2)}


@kernel("intercept", "method", "groups")
def _mixed(
    raw_X: Matrix,
    raw_y: Vector,
    blocks: list[Matrix],
    weights: Vector,
    given: Array | None,
    limits: tuple,
    intercept: bool,
    method: Method,
    groups: Groups,
) -> MixedFit:
    raw_Z, sizes = jnp.concatenate(blocks, axis=1), tuple(block.shape[1] for block in blocks)
    (X, y, Z), w, status = clean(weights, raw_X, raw_y, raw_Z, settings=(given, limits))
    eps, n = epsilon(y), jnp.sum(w > 0, dtype=y.dtype)
    basis = orthonormalize(X, w, intercept)
    coef, e, exact = least_squares(basis, X, y, w)
    rank = basis.rank.astype(y.dtype)

    # Each component is rescaled so that its ratio is about 1 where it starts to matter.
    member = jnp.asarray(np.repeat(np.eye(len(sizes)), sizes, axis=1), y.dtype)
    overlap = (w[:, None] * basis.u).T @ Z
    rest = Z - basis.u @ overlap
    left, whole = (lax.stop_gradient(member @ (w @ (part * part))) for part in (rest, Z))
    informed = left > (64 * eps) ** 2 * whole
    unit = jnp.where(informed, left / jnp.sum(member, axis=1), 1)
    stretch = 1 / jnp.sqrt(unit @ member)
    rest, overlap = rest * stretch[None], overlap * stretch[None]
    products = Products.of(jnp.column_stack([rest, e]), w)
    raw = Products.of(Z * stretch[None], w) if method == "ml" else None
    system = System(member, products, raw, n if method == "ml" else n - rank)

    # The variances are correlated, independent or given. Each way ends in known ratios.
    yes, factor, loadings = jnp.ones((), bool), None, None
    if groups:
        pattern = Pattern(sizes, groups)
        entries, iterations, converged = estimate_factor(pattern, system, *limits)
        df, identified = inference(pattern, entries, system, overlap, basis.transform, n - rank)
        factor, identified = pattern.factor(entries), identified & jnp.all(informed)
        loadings, ratios = pattern.expand(factor), jnp.ones_like(unit)
        system, rest, overlap = rotated(system, loadings), rest @ loadings, overlap @ loadings
    elif given is None:
        ratios, iterations, converged, identified = estimate(system, informed & ~exact, *limits)
    else:
        ratios = jnp.nan_to_num(given.ravel()) * unit
        iterations, converged, identified = jnp.int32(0), yes, yes
    solution, g = henderson(system, ratios), ratios @ member
    # At those ratios: the random effects, their errors, and the fixed effects' covariance.
    left = jnp.eye(len(g), dtype=g.dtype) - g[:, None] * solution.projected
    u, errors = g * solution.scores, left * g[None]
    variance = divide(solution.total, system.df)
    edf = rank + g @ jnp.diagonal(solution.projected)
    inner = jnp.eye(len(coef), dtype=y.dtype) + overlap @ errors @ overlap.T
    shape = basis.transform @ inner @ basis.transform.T
    if given is not None:
        df = jnp.full_like(coef, n - rank)
    elif not groups:
        slopes = (basis.transform @ overlap @ left) ** 2 @ member.T
        slopes = divide(slopes, jnp.diagonal(shape)[:, None])
        df = satterthwaite(system, ratios, solution.projected, slopes, n - rank)

    # The part of -2 log likelihood that the ratios do not move.
    constant = system.df * (math.log(2 * math.pi) + 1 - jnp.log(jnp.maximum(system.df, 1)))
    constant -= jnp.sum(jnp.log(jnp.where(w > 0, w, 1)))
    if method == "reml":
        constant -= 2 * jnp.sum(jnp.log(jnp.where(basis.aliased, 1, jnp.abs(jnp.diag(basis.t)))))
    residuals = nan_unless(jnp.all(jnp.isfinite(raw_Z), axis=1), e - rest @ u)
    coef, relative = coef - basis.transform @ (overlap @ u), jnp.diag(ratios / unit)
    if factor is not None and loadings is not None:
        u, errors = loadings @ u, loadings @ errors @ loadings.T
        factor = factor / jnp.sqrt(unit)[:, None]
        relative = factor @ factor.T
    fit = MixedFit(
        coef=coef,
        **row_fields(raw_X, raw_y, weights, residuals),
        scale=safe_sqrt(variance),
        status=status
        | basis.status
        | flag(n <= rank, Status.TOO_FEW_ROWS)
        | flag(exact & (n > rank), Status.EXACT_FIT)
        | flag(~converged, Status.NOT_CONVERGED)
        | flag(~identified & ~exact, Status.DEGENERATE)
        | flag(~(jnp.max(ratios) < eps**-0.9), Status.ILL_CONDITIONED),
        Z=raw_Z,
        sizes=sizes,
        intercept=intercept,
        **covariance_fields(variance * shape, ~basis.aliased),
        df_resid=n - edf,
        df_coef=nan_unless(~basis.aliased, df),
        random_effects=u * stretch,
        random_stderr=safe_sqrt(variance * jnp.diagonal(errors)) * stretch,
        variances=nan_unless(identified | exact, variance * jnp.diagonal(relative)),
        covariance=nan_unless(identified | exact, variance * relative),
        ratios=nan_unless(identified, jnp.diagonal(relative)),
        _factor=factor,
        loglik=nan_unless(~exact, -(solution.deviance + constant) / 2),
        edf=edf,
        aliased=basis.aliased,
        iterations=iterations,
        method=method,
        _recipe=Recipe.of(_mixed, (given, limits), (intercept, method, groups)),
    )
    return nan_if_failed(fit)
