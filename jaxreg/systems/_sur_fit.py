"""The result of seemingly unrelated regressions."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxreg._core import (
    Array,
    Data,
    Fit,
    Labels,
    Mask,
    Matrix,
    Scalar,
    Status,
    Vector,
    as_new_rows,
    as_setting,
    column_names,
    is_eager,
    kernel,
    linear_prediction,
    same_rows,
    single,
    static,
    t_interval,
    t_pvalues,
    t_ratios,
)
from jaxreg._core.estimable import nan_unless_estimable
from jaxreg._core.method import announce
from jaxreg.systems._errors import Dof, Serial
from jaxreg.systems._hypotheses import SURTest, as_f_test, wald
from jaxreg.systems._inputs import as_linear, as_matrices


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
        iterations: the number of generalised least squares solves.
        X, y, observed: the regressors by equation, ``Y``, and the mask, as passed.
    """

    _shown = ("coef", "sigma")

    coef: tuple[Vector, ...]  # type: ignore[assignment]
    stderr: tuple[Vector, ...]
    aliased: tuple[Mask, ...]
    cov: Matrix
    sigma: Matrix
    ar: Array | None
    correlation: Matrix
    diagonality: SURTest
    r2: Vector
    system_r2: Scalar
    df_resid: Array
    dependent: Mask
    constraint_rank: Scalar
    iterations: Scalar
    X: tuple[Matrix, ...]
    y: Matrix
    observed: Array | None
    intercept: tuple[bool, ...] = static()
    errors: Serial = static()
    _known_sigma: bool = static()
    _dof: Dof = static()
    _factor: Matrix
    _size: Vector
    _causes: dict[str, Array]

    @property
    @kernel()
    def tvalues(self) -> tuple[Vector, ...]:
        """Ratios ``coef / stderr`` by equation; NaN for a coefficient that is fixed exactly."""
        return self._split(t_ratios(_join(self.coef), _join(self.stderr)))

    @property
    @kernel()
    def pvalues(self) -> tuple[Vector, ...]:
        """Two-sided p-values of ``tvalues`` by equation."""
        return self._split(t_pvalues(_join(self.coef), _join(self.stderr), self._df()))

    def conf_int(self, level: Data = 0.95) -> tuple[Matrix, ...]:
        """Return the ``(p_i, 2)`` limits ``coef -+ t * stderr`` by equation."""
        return self._limits(as_setting("level", level, self.cov.dtype, above=0, below=1))

    def predict(self, Xs: Data) -> Array:
        """Return the ``(m, G)`` means for new regressors, given as to ``sur``, of m rows each."""
        if self.labels.encode is not None:
            Xs = self.labels.encode(Xs)
        matrices = as_matrices(Xs, len(self.coef))
        if len(matrices) != len(self.coef):
            raise ValueError(f"Xs has {len(matrices)} matrices but the fit has {len(self.coef)}.")
        same_rows(**{f"Xs[{i}]": X for i, X in enumerate(matrices)})
        means = []
        for i, (X, coef) in enumerate(zip(matrices, self.coef, strict=True)):
            own = Labels(columns=self.labels.columns[i] if self.labels.columns else None)
            X = as_new_rows(X, own, self.X[i].shape[-1], coef.dtype, f"Xs[{i}]")
            if len(X) != len(matrices[0]):
                raise ValueError(
                    f"Xs[{i}] has {len(X)} rows but Xs[0] has {len(matrices[0])}; they must match."
                )
            w = self.weights if self.observed is None else self.weights * self.observed[..., i]
            mean, constant = linear_prediction(coef, X, self.intercept[i]), self.intercept[i]
            means.append(nan_unless_estimable(mean, self.X[i], w, self.aliased[i], X, constant))
        return jnp.stack(means, axis=-1)

    def wald(self, R: Data, r: Data = 0.0, *, small_sample: bool = False) -> SURTest:
        """Test ``R @ concatenate(coef) = r`` by ``d' inv(R cov R') d``, for R (rows, K) or (K,).

        Rows that repeat others, or that the fit's constraints already imply, add no degree of
        freedom. A hypothesis that contradicts itself or those constraints is ``INFEASIBLE``.

        With an estimated ``sigma`` the chi-square test rejects too often in short panels.
        ``small_sample=True`` gives an ``SURFTest`` that allows for that estimate.
        """
        single(self, "wald")
        R, r = as_linear(R, r, len(self.cov), self.cov.dtype)
        test = wald(_join(self.coef), self._factor, self._size, _join(self.aliased), R, r)
        if small_sample and not self._known_sigma:
            seen = jnp.ones_like(self.y) if self.observed is None else self.observed
            periods = jnp.sum((self.weights > 0)[:, None] & (seen > 0), axis=0)
            widths = jnp.stack([jnp.sum(~aliased) for aliased in self.aliased])
            test = as_f_test(test, periods, widths, self._dof != "none")
        if is_eager():
            announce("wald", test)
        return test

    @kernel()
    def _limits(self, level: Scalar) -> tuple[Matrix, ...]:
        limits = t_interval(_join(self.coef), _join(self.stderr), self._df(), level)
        return self._split(limits, axis=-2)

    def _df(self) -> Vector:
        widths = [coef.shape[-1] for coef in self.coef]
        df = self.df_resid[..., np.repeat(np.arange(len(widths)), widths)].astype(self.cov.dtype)
        return jnp.full_like(df, jnp.inf) if self._known_sigma else df

    def _split(self, stacked: Array, axis: int = -1) -> tuple[Array, ...]:
        return tuple(jnp.split(stacked, np.cumsum([c.shape[-1] for c in self.coef])[:-1], axis))

    def _equation_names(self) -> list[str]:
        return list(self.labels.response or (f"y{i}" for i in range(len(self.coef))))

    def _coef_names(self, i: int) -> list[str]:
        given = self.labels.columns[i] if self.labels.columns else None
        return column_names(given, self.X[i].shape[-1], self.intercept[i])

    def _listed(self, mask: Any) -> str:
        names = self._equation_names() if self.labels.response else range(len(self.coef))
        return ", ".join(str(names[i]) for i in np.flatnonzero(mask))

    def _explain(self, flag: Status) -> str | None:
        causes = {name: np.asarray(cause) for name, cause in self._causes.items()}
        if flag is Status.RANK_DEFICIENT and any(map(np.any, self.aliased)):
            listed = ", ".join(
                f"{self._coef_names(i)[j]} (coef[{i}][{j}])"
                for i, aliased in enumerate(self.aliased)
                for j in np.flatnonzero(aliased)
            )
            return f"aliased with earlier columns and given coefficient 0: {listed}"
        if flag is Status.SINGULAR_COVARIANCE and np.any(self.dependent):
            cure = 'use method="auto" or "gqr"' if causes["refused"] else "it was imposed"
            listed = self._listed(self.dependent)
            return f"the errors of equations {listed} obey an exact linear relation; {cure}"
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


def _join(parts: tuple[Array, ...]) -> Array:
    return jnp.concatenate(parts, axis=-1)
