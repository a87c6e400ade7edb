"""The result of seemingly unrelated regressions."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxreg._base import (
    Array,
    Data,
    Labels,
    Matrix,
    Scalar,
    Status,
    Vector,
    is_eager,
    per_row,
    single,
    static,
)
from jaxreg._inputs import (
    as_new_rows,
    as_setting,
    clean,
    column_names,
    linear_prediction,
    same_rows,
    with_intercept,
)
from jaxreg._inputs.method import announce
from jaxreg._inputs.new_weights import finds_new_weights
from jaxreg._model import Errors, Fit, OneStep, Recipe, flat
from jaxreg._model.estimable import nan_unless_estimable
from jaxreg._model.hypotheses import as_hypothesis
from jaxreg._model.inference import IntervalKind, as_new_weights
from jaxreg._model.noise import draw_errors, unweighted
from jaxreg._numerics import by_row, nan_unless, safe_sqrt, t_interval, t_pvalues, t_ratios
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import own_units, pivoted
from jaxreg.systems._deletion import without_periods
from jaxreg.systems._errors import (
    Dof,
    ErrorProcess,
    Serial,
    filtered,
    marginal_covariance,
    simulate_errors,
)
from jaxreg.systems._goodness import system_r2
from jaxreg.systems._hypotheses import SURTest, as_f_test, wald
from jaxreg.systems._inputs import Equations, as_matrices


class SURFit(Fit):
    """The result of ``sur``, for G equations of M periods and K coefficients in all.

    In ``labels``, ``columns`` and ``response`` hold one entry for each equation.

    Attributes:
        coef, stderr, aliased: tuples with one ``(p_i,)`` array for each equation.
        cov: ``(K, K)`` covariance of the coefficients, one equation after another.
        fitted, residuals: ``(M, G)``.
        sigma: ``(G, G)`` error covariance that the last solve used; under serial correlation,
            that of the innovations.
        scale: ``(G,)`` roots of its diagonal.
        ar: ``(G,)`` for AR(1) errors, ``(q, G, G)`` for a VAR, else None.
        correlation: ``(G, G)`` correlations of the final residuals, or of their innovations.
        diagonality: Breusch and Pagan's test of a diagonal ``sigma``, on least squares residuals.
        r2: ``(G,)`` R-squared, about the weighted mean if there is an intercept, else about 0.
        system_r2: ``1 - G / tr(inv(sigma) S_yy)``, where ``S_yy`` is the covariance of Y over M.
            Under a singular ``sigma`` the dependent equations drop out.
        df_resid: ``(G,)`` degrees of freedom of the t tests: each equation's own, or the whole
            system's under ``restrictions``. With a known ``sigma`` the tests are normal.
        dependent: ``(G,)`` marks equations whose errors are tied exactly to each other, or to 0.
        constraint_rank: how many independent constraints those and the restrictions make.
        known_sigma: whether ``sigma`` was given, not estimated.
        iterations: the number of generalised least squares solves.
        X, y, observed: the regressors by equation, ``Y``, and the mask, as passed.
        instruments: those of three-stage least squares; else None.
    """

    shown_fields = ("coef", "sigma")
    refit_rows, rough_step = 2000, True

    coef: tuple[Float[Array, " _"], ...]  # type: ignore[assignment]
    stderr: tuple[Float[Array, " _"], ...]
    aliased: tuple[Bool[Array, " _"], ...]
    cov: Float[Array, "p p"]
    sigma: Float[Array, "m m"]
    ar: Float[Array, "*lags m"] | None
    correlation: Float[Array, "m m"]
    diagonality: SURTest
    r2: Float[Array, " m"]
    system_r2: Scalar
    df_resid: Int[Array, " m"]
    dependent: Bool[Array, " m"]
    constraint_rank: Scalar
    iterations: Scalar
    X: tuple[Float[Array, "n _"], ...]
    y: Float[Array, "n m"] = per_row(by_response=True)
    observed: Bool[Array, "n m"] | None = per_row(by_response=True)
    instruments: Float[Array, "n instruments"] | None = per_row(shown=False, default=None)
    intercept: tuple[bool, ...] = static()
    errors: Serial = static()
    known_sigma: bool = static()
    _dof: Dof = static()
    _factor: Float[Array, "p p"]
    _size: Float[Array, " p"]
    _causes: dict[str, Array]
    _recipe: Recipe

    @property
    @kernel()
    def tvalues(self) -> tuple[Vector, ...]:
        """Ratios ``coef / stderr`` by equation; NaN for a coefficient that is fixed exactly."""
        return self._split(t_ratios(flat(self.coef), flat(self.stderr)))

    @property
    @kernel()
    def pvalues(self) -> tuple[Vector, ...]:
        """Two-sided p-values of ``tvalues`` by equation."""
        return self._split(t_pvalues(flat(self.coef), flat(self.stderr), self.coef_df()))

    @property
    def residual_sigma(self) -> Matrix:
        """``(G, G)`` mean cross-products of this fit's own residuals, over the complete periods."""
        return _from_residuals(single(self, "residual_sigma"))[0]

    @property
    def residual_system_r2(self) -> Scalar:
        """``system_r2`` with ``residual_sigma`` in place of ``sigma``."""
        return _from_residuals(single(self, "residual_system_r2"))[1]

    def conf_int(self, level: Data = 0.95) -> tuple[Matrix, ...]:
        """Return the ``(p_i, 2)`` limits ``coef -+ t * stderr`` by equation."""
        return self._limits(as_setting("level", level, self.cov.dtype, above=0, below=1))

    def predict(self, Xs: Data) -> Array:
        """Return the ``(m, G)`` means for new regressors, given as to ``sur``, of m rows each."""
        means = []
        for i, X in enumerate(self.new_rows(Xs)):
            w = self.weights if self.observed is None else self.weights * self.observed[..., i]
            mean = linear_prediction(self.coef[i], X, self.intercept[i])
            means.append(
                nan_unless_estimable(mean, self.X[i], w, self.aliased[i], X, self.intercept[i])
            )
        return jnp.stack(means, axis=-1)

    @finds_new_weights
    def predict_interval(
        self,
        Xs: Data,
        level: Data = 0.95,
        *,
        kind: IntervalKind = "prediction",
        weights: Data = 1.0,
    ) -> Array:
        """Return ``(m, G, 2)`` limits for new responses, or for their means, at ``Xs``.

        Under serial correlation a new error is taken to lie far from the fitted periods.
        """
        new = single(self, "predict_interval").new_rows(Xs, weights)
        level = as_setting("level", level, self.cov.dtype, above=0, below=1)
        return _interval(self, self.predict(Xs), new, level, as_new_weights(kind, weights, new[0]))

    def coef_names(self) -> list[str]:
        """Name all K coefficients, as ``equation: name``."""
        equations = enumerate(self.equation_names())
        return [f"{one}: {name}" for i, one in equations for name in self.equation_coef_names(i)]

    def fit_to(self, y: Array, weights: Vector) -> Self:
        designs = tuple(self.X[i] for i in self._recipe.argument("layout").firsts)
        data = Equations(designs, y, weights, self.observed, instruments=self.instruments)
        return self._recipe(data)._replace(X=self.X)

    def draw(self, key: Array, errors: Errors | None = None) -> Array:
        """Draw ``(M, G)`` fitted values plus errors of the fitted ``sigma`` and ``ar``."""
        w, process = single(self, "draw").weights, self._process()
        noise = draw_errors(key, errors, w, len(self.coef) * (1 + len(process.ar)))
        drawn = self.fitted + unweighted(simulate_errors(process, noise, w > 0), w)
        return jnp.where(self._seen(), drawn, 0)

    def one_step(self) -> OneStep | None:
        """Delete each period at a fixed ``sigma``; under serial correlation, its innovation."""
        # Under instruments a period moves their projection too, which takes a refit.
        return _one_step(self)._replace(exact=False) if self.instruments is None else None

    def _process(self) -> ErrorProcess:
        ar = self.sigma[None][:0] if self.ar is None else self.ar
        return ErrorProcess(self.sigma, jnp.diag(ar)[None] if self.errors == "ar1" else ar)

    def _seen(self) -> Array:
        used = jnp.broadcast_to(self.weights[:, None] > 0, self.y.shape)
        return used if self.observed is None else used & self.observed

    def _moves(self, Xs: Sequence[Matrix]) -> Array:
        """Return the ``(m, G, K)`` designs times the factor of ``cov``."""
        blocks = zip(Xs, self.intercept, self._split(self._factor, 0), strict=True)
        return jnp.stack([with_intercept(X, one) @ block for X, one, block in blocks], axis=1)

    def dimension(self) -> Scalar:
        return super().dimension() - self.constraint_rank

    def derived_labels(self) -> Labels:
        names: Any = tuple(self.equation_names())
        return dataclasses.replace(super().derived_labels(), response=names)

    def new_rows(self, Xs: Data, weights: Data | None = None) -> list[Matrix]:
        same_rows(Xs=Xs, weights=weights)  # A formula's frame loses its labels below.
        if self.labels.encode is not None:
            Xs = self.labels.encode(Xs)
        matrices = as_matrices(Xs, len(self.coef))
        if len(matrices) != len(self.coef):
            raise ValueError(f"Xs has {len(matrices)} matrices but the fit has {len(self.coef)}.")
        same_rows(**{f"Xs[{i}]": X for i, X in enumerate(matrices)}, weights=weights)
        new = []
        for i, X in enumerate(matrices):
            own = Labels(columns=self.labels.columns[i] if self.labels.columns else None)
            new.append(as_new_rows(X, own, self.X[i].shape[-1], self.cov.dtype, f"Xs[{i}]"))
            if len(new[i]) != len(new[0]):
                raise ValueError(
                    f"Xs[{i}] has {len(new[i])} rows but Xs[0] has {len(new[0])}; they must match."
                )
        return new

    def wald(self, R: Data, r: Data = 0.0, *, small_sample: bool = False) -> SURTest:
        """Test ``R @ concatenate(coef) = r`` by ``d' inv(R cov R') d``, for R (rows, K) or (K,).

        ``R`` may also list ``coef_names()``.

        Rows that repeat others, or that the fit's constraints already imply, add no degree of
        freedom. A hypothesis that contradicts itself or those constraints is ``INFEASIBLE``.

        With an estimated ``sigma`` the chi-square test rejects too often in short panels.
        ``small_sample=True`` gives an ``SURFTest`` that allows for that estimate.
        """
        single(self, "wald")
        R, r = as_hypothesis(R, r, self.coef_names(), self.labels, self.cov.dtype)
        test = wald(flat(self.coef), self._factor, self._size, flat(self.aliased), R, r)
        if small_sample and not self.known_sigma:
            seen = jnp.ones_like(self.y) if self.observed is None else self.observed
            periods = jnp.sum((self.weights > 0)[:, None] & (seen > 0), axis=0)
            widths = jnp.stack([jnp.sum(~aliased) for aliased in self.aliased])
            test = as_f_test(test, periods, widths, self._dof != "none")
        if is_eager():
            announce("wald", test)
        return test

    @kernel()
    def _limits(self, level: Scalar) -> tuple[Matrix, ...]:
        limits = t_interval(flat(self.coef), flat(self.stderr), self.coef_df(), level)
        return self._split(limits, axis=-2)

    def coef_df(self) -> Vector:
        widths = [coef.shape[-1] for coef in self.coef]
        df = self.df_resid[..., np.repeat(np.arange(len(widths)), widths)].astype(self.cov.dtype)
        return jnp.full_like(df, jnp.inf) if self.known_sigma else df

    def _split(self, stacked: Array, axis: int = -1) -> tuple[Array, ...]:
        return tuple(jnp.split(stacked, np.cumsum([c.shape[-1] for c in self.coef])[:-1], axis))

    def equation_names(self) -> list[str]:
        """Name the equations, from a frame's columns or else by their place."""
        return list(self.labels.response or (f"y{i}" for i in range(len(self.coef))))

    def equation_coef_names(self, i: int) -> list[str]:
        """Name the coefficients of equation ``i``."""
        given = self.labels.columns[i] if self.labels.columns else None
        return column_names(given, self.X[i].shape[-1], self.intercept[i])

    def _listed(self, mask: Any) -> str:
        names = self.equation_names() if self.labels.response else range(len(self.coef))
        return ", ".join(str(names[i]) for i in np.flatnonzero(mask))

    def explain(self, flag: Status) -> str | None:
        causes = {name: np.asarray(cause) for name, cause in self._causes.items()}
        if flag is Status.RANK_DEFICIENT and causes["unidentified"]:
            return "the instruments do not identify every equation, so the fit is NaN"
        if flag is Status.RANK_DEFICIENT and any(map(np.any, self.aliased)):
            listed = ", ".join(
                f"{self.equation_coef_names(i)[j]} (coef[{i}][{j}])"
                for i, aliased in enumerate(self.aliased)
                for j in np.flatnonzero(aliased)
            )
            return f"aliased with earlier columns and given coefficient 0: {listed}"
        if flag is Status.SINGULAR_COVARIANCE and np.any(self.dependent):
            cure = 'use method="auto" or "gqr"' if causes["refused"] else "it was imposed"
            listed = self._listed(self.dependent)
            return f"the errors of equations {listed} obey an exact linear relation; {cure}"
        if flag is Status.TOO_FEW_ROWS and causes["short"]:
            return (
                "sigma is singular because there are too few periods for so many equations, so the "
                "standard errors are undefined; add periods, drop equations, or pass sigma"
            )
        if flag is Status.EXACT_FIT:
            return f"equations {self._listed(causes['exact'])} have no residual variance"
        if flag is Status.INFEASIBLE and not causes["restrictions"]:
            return "no coefficients satisfy that relation and any restrictions; check Y and sigma"
        if flag is Status.DEGENERATE and causes["indefinite"]:
            return 'dof="max" made sigma indefinite; use "geomean" or "none"'
        if flag is Status.INVALID_INPUT and causes["indefinite"]:
            return "sigma must be symmetric and positive semidefinite"
        if flag is Status.ILL_CONDITIONED and causes["sensitive"]:
            return "sigma is nearly singular in a direction in which the residuals are not small"
        return {
            Status.INFEASIBLE: "the restrictions contradict each other",
            Status.DEGENERATE: "ar is not stationary, so the first periods serve only as lags",
            Status.TOO_FEW_ROWS: (
                "too few periods have positive weight and every equation to estimate the "
                "errors; add rows, drop columns or lags, or pass sigma"
            ),
        }.get(flag)


@kernel()
def _interval(
    fit: SURFit, means: Matrix, Xs: list[Matrix], level: Scalar, w: Array | None
) -> Array:
    variance = jnp.sum(fit._moves(Xs) ** 2, axis=2)
    if w is not None:
        variance += jnp.diagonal(marginal_covariance(fit._process()))[None] / w.reshape(-1, 1)
    df = jnp.inf if fit.known_sigma else fit.df_resid[None].astype(level.dtype)
    return t_interval(means, safe_sqrt(variance), df + jnp.zeros_like(means), level)


@kernel()
def _from_residuals(fit: SURFit) -> tuple[Matrix, Scalar]:
    (e, Y), w, _ = clean(
        jnp.where(jnp.all(fit._seen(), axis=1), fit.weights, 0), fit.residuals, fit.y
    )
    sigma = nan_unless(
        ~jnp.isnan(fit.scale[0]), (w[:, None] * e).T @ e / jnp.sum(w > 0, dtype=w.dtype)
    )
    parts = pivoted(sigma, own_units(sigma))
    whitener = (
        parts.decorrelate(jnp.diag(jnp.ones_like(fit.scale))) * (parts.kept / parts.spread)[:, None]
    )
    return sigma, nan_unless(parts.valid, system_r2(Y, w, whitener, jnp.sum(parts.kept)))


@kernel()
def _one_step(fit: SURFit) -> OneStep:
    seen, ar = fit._seen(), fit._process().ar
    (e, *Xs), w, _ = clean(fit.weights, fit.residuals, *fit.X)
    moves = fit._moves(Xs)
    if len(ar):
        moves, e = (filtered(ar, by_row(safe_sqrt(w), a) * a, w > 0) for a in (moves, e))
        w = (w > 0).astype(w.dtype)
    step = without_periods(moves, fit._factor, fit.sigma, e, w, seen)
    shifts = zip(Xs, fit.intercept, fit._split(step.dfbeta), strict=True)
    own = jnp.stack([jnp.sum(with_intercept(X, c) * shift, axis=1) for X, c, shift in shifts], 1)
    return step._replace(dffit=own)
