"""The mean-shift model: each suspect row gets a shift of its own."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxreg._base import (
    Array,
    Data,
    Indices,
    Mask,
    Matrix,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    has,
    nan_if_failed,
    per_row,
)
from jaxreg._inputs import (
    as_choice,
    as_regression,
    as_setting,
    as_subset,
    clean,
    estimator,
    with_intercept,
)
from jaxreg._inputs.conversion import row_index
from jaxreg._model import AdditiveErrors, InferenceFit, OneStep, Recipe
from jaxreg._numerics import MAD_TO_SD, divide, median, nan_unless, safe_sqrt, t_pvalues, t_ratios
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import orthonormalize
from jaxreg.linear.internal import fit_least_squares
from jaxreg.losses import Huber, Loss, Squared
from jaxreg.robust.m._estimate import MFit, estimate
from jaxreg.robust.m._problem import Settings
from jaxreg.robust.m._settings import as_settings
from jaxreg.robust.m._tuning import choose_penalty
from jaxreg.solvers import one_step


class MeanShiftFit(InferenceFit, AdditiveErrors):
    """The result of ``mean_shift``; ``fitted`` holds the shifts, and ``predict`` adds none.

    Standard errors are NaN under a positive penalty or a bound that binds.

    Attributes:
        rows: ``(m,)`` suspect rows.
        shift: ``(m,)`` their shifts; 0 for a row of weight 0.
        shift_stderr: ``(m,)`` standard errors of the shifts.
        robust_weights: ``(n,)`` values of ``psi(u) / u``; 0 in rows of zero weight.
        l1, l2: the penalties in force: those passed, plus the multipliers of the bounds.
        aliased: ``(p,)`` marks columns that depend on earlier ones or on the shifts.
        iterations: the solver's steps; 0 for least squares.
    """

    shown_fields = ("coef", "shift", "scale")
    refit_rows = 500

    rows: Int[Array, " shifts"]
    shift: Float[Array, " shifts"]
    shift_stderr: Float[Array, " shifts"]
    robust_weights: Float[Array, " n"] = per_row()
    l1: Scalar
    l2: Scalar
    aliased: Bool[Array, " p"]
    iterations: Scalar

    @property
    def shift_tvalues(self) -> Vector:
        """``(m,)`` ratios ``shift / shift_stderr``."""
        return t_ratios(self.shift, self.shift_stderr)

    @property
    def shift_pvalues(self) -> Vector:
        """``(m,)`` two-sided p-values, valid for rows that were named before seeing ``y``."""
        return t_pvalues(self.shift, self.shift_stderr, self.df_resid)

    def one_step(self) -> OneStep:
        """Delete each row with the scale, the robust weights and the set of shifted rows held."""
        return _one_step(self)._replace(exact=False)

    def explain(self, flag: Status) -> str | None:
        if flag is Status.INFEASIBLE:
            return "even free shifts leave larger residuals; raise max_residual_norm or noise"
        if flag is Status.DEGENERATE:
            return "the rule found no penalty, or the rows that keep a weight determine too little"
        return super().explain(flag)

    def _shifts(self) -> Vector:
        shifts = jnp.where(self.rows >= 0, self.shift, 0)
        return jnp.zeros_like(self.y).at[self.rows].add(shifts)

    def regression_values(self) -> Array:
        return self.fitted - self._shifts()


@estimator
def mean_shift(
    X: Data,
    y: Data,
    rows: Data,
    *,
    loss: Loss | str = "squared",
    scale: Data = "mad",
    l1: Data | None = None,
    l2: Data | None = None,
    max_l1_norm: Data | None = None,
    max_l2_norm: Data | None = None,
    max_residual_norm: Data | None = None,
    norm: str = "l2",
    noise: Data | None = None,
    k: Data | None = None,
    penalize_intercept: bool = False,
    weights: Data | None = None,
    intercept: bool = True,
    max_iter: Data | None = None,
    tol: Data | None = None,
) -> MeanShiftFit:
    """Fit ``y = b0 + X @ b + E @ shift + error``, where the columns of ``E`` mark ``rows``.

    With no penalty or bound, ``coef`` is that of the fit without those rows, and each shift is a
    prediction error. Otherwise the objective is that of ``m_estimate`` on ``[X, E]``.

    With ``rows="all"`` every row has a shift, and only the shifts are penalised: the fit
    minimises ``sum((r - shift)**2) / 2 + l1 * sum(abs(shift))``, or the first term under
    ``max_l1_norm``. Then ``coef`` is Huber's with its cut-off at ``l1``, by default 1.345 scales.
    See Bilgiç Uçak (2016) and She and Owen (2011).

    Args:
        X: ``(n, k)`` or ``(n,)`` regressors, without a constant column.
        y: ``(n,)`` response.
        rows: ``(m,)`` distinct row numbers from 0, an ``(n,)`` mask that is not traced, or "all".
        loss: an instance from ``jaxreg.losses``, or its name in lower case.
        scale: a positive number, or ``"mad"`` to estimate it from the rows that have no shift.
            The squared loss needs none, and reports the root mean square of its residuals.
        l1, l2: the LASSO and Tikhonov penalties on ``(b, shift)``.
        max_l1_norm, max_l2_norm: bounds on the norms of ``(b, shift)``. One of these four may be
            a rule of ``ridge`` instead: ``"lcurve"``, ``"discrepancy"``, ``"loo"`` or ``"cv"``, or
            for the squared loss and the L2 norm ``"gcv"``.
        max_residual_norm, norm: find the least ``"l2"`` or ``"l1"`` norm of ``(b, shift)`` that
            keeps ``sqrt(2 * scale**2 * sum(rho))`` within this; that is ``sqrt(RSS)`` for the
            squared loss.
        noise: the errors' known standard deviation, for ``"discrepancy"``.
        k: Huber's constant, or ``"verboon"``, as in ``huber``; it takes the place of ``loss``.
        penalize_intercept: whether ``b0`` is penalised and bounded too.
        weights: ``(n,)`` precision weights; 0 removes a row.
        intercept: whether to put an intercept at ``coef[0]``.
        max_iter, tol: as for ``m_estimate``.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(jaxreg.mean_shift(X, y, [0, 2, 3, 20]).shift.round(3))
    [ 6.218  6.428  8.174 -8.63 ]
    """
    labelled = X if row_index(y) is None else y
    X, y, w = as_regression(X, y, weights, intercept)
    terms: dict[str, Any] = {"l1": l1, "l2": l2, "max_l1": max_l1_norm, "max_l2": max_l2_norm}
    adaptive = isinstance(k, str) and bool(as_choice("k", k, ("verboon",)))
    if k is not None and (
        loss not in ("squared", "huber") or (adaptive and not isinstance(scale, str))
    ):
        raise ValueError('k means Huber\'s loss, and "verboon" sets the scale; leave those out.')
    settings = as_settings(
        y.dtype,
        loss if k is None else Huber(1.0 if adaptive else k),
        scale=scale,
        **{name: value for name, value in terms.items() if not isinstance(value, str)},
        penalize_intercept=penalize_intercept,
        intercept=intercept,
        max_iter=max_iter,
        tol=tol,
    )
    settings = settings._replace(rule="verboon") if adaptive else settings
    choice = _as_choice(terms, max_residual_norm, norm, noise, settings, y.dtype)
    if isinstance(rows, str):
        as_choice("rows", rows, ("all",))
        if choice is not None:
            raise ValueError('rows="all" takes no rule or residual bound; list the rows.')
        return _shift_all(X, y, w, _as_huber(settings, y.dtype))
    rows = as_subset("rows", rows, len(y), of=labelled, empty=True)
    if rows.dtype == bool:
        if not isinstance(rows, np.ndarray):
            raise ValueError(
                "rows sets the shape of shift, so a mask cannot be traced; pass numbers."
            )
        rows = np.flatnonzero(rows)
    if choice is not None:
        return _tuned(X, y, w, rows.astype(np.int32), settings, *choice)
    return _shift(X, y, w, rows.astype(np.int32), settings)


def _as_choice(
    terms: dict[str, Any],
    bound: Data | None,
    norm: str,
    noise: Data | None,
    settings: Settings,
    dtype: Any,
) -> tuple[Scalar, str, str] | None:
    """Check how a penalty is to be chosen; return the bound or the noise, the norm and the rule."""
    given = {name: value for name, value in terms.items() if value is not None}
    rules = [(name[-2:], value) for name, value in given.items() if isinstance(value, str)]
    if bound is not None:
        rules.append((as_choice("norm", norm, ("l1", "l2")), "max_residual_norm"))
    if any(rule == "discrepancy" for _, rule in rules) != (noise is not None):
        raise ValueError('"discrepancy" and noise, the errors\' known sd, go together.')
    if not rules:
        return None
    if len(given) + (bound is not None) > 1:
        raise ValueError(
            "A rule or max_residual_norm chooses the only penalty; leave the others out."
        )
    (norm, rule), ridge = rules[0], isinstance(settings.loss, Squared) and rules[0][0] == "l2"
    if bound is not None:
        return as_setting("max_residual_norm", bound, dtype, at_least=0), norm, rule
    as_choice(norm, rule, ("lcurve", "discrepancy", "loo", "cv", *["gcv"] * ridge))
    value = as_setting("noise", 0.0 if noise is None else noise, dtype, at_least=0)
    return value, norm, "loo" if rule == "cv" else rule


@kernel("norm", "rule")
def _tuned(
    X: Matrix,
    y: Vector,
    weights: Vector,
    rows: Indices,
    settings: Settings,
    bound: Scalar,
    norm: str,
    rule: str,
) -> MeanShiftFit:
    (finite, known), w, status = clean(weights, X, y, settings=bound)
    indicators = (jnp.arange(len(y))[:, None] == rows[None]) & (w > 0)[:, None]
    design, suspect = jnp.hstack([finite, indicators.astype(X.dtype)]), jnp.any(indicators, axis=1)
    if rule == "discrepancy":
        rule, bound = "max_residual_norm", bound * jnp.sqrt(jnp.sum(w > 0, dtype=w.dtype))
    squared = isinstance(settings.loss, Squared)
    if squared and norm == "l2":
        # Imported here, since the other fits of this family need none of it.
        from jaxreg.penalized.internal import Form, center, choose

        form = Form(settings.intercept and not settings.penalize_intercept, False)
        data = center(with_intercept(design, settings.penalize_intercept), known, w, form)[0]
        penalty, flags = choose(data, rule, bound, form.intercept)
        penalty = jnp.minimum(penalty, jnp.max(w @ data.X**2) / epsilon(w))
    else:
        own = settings._replace(rule="fixed", scale=jnp.ones_like(bound)) if squared else settings
        penalty, flags = choose_penalty(design, known, w, suspect, own, norm, rule, bound)
    fit = _shift(X, y, weights, rows, settings._replace(**{norm: penalty}))
    fit = fit._replace(status=fit.status | jnp.where(status == 0, flags, status))
    return nan_if_failed(fit, Status.INVALID_INPUT | Status.INFEASIBLE)


def _as_huber(settings: Settings, dtype: Any) -> Settings:
    """Return the settings of the Huber fit that is left once the shifts are minimised out."""
    others = settings.l2 is not None or settings.max_l2 is not None or settings.penalize_intercept
    both = settings.l1 is not None and settings.max_l1 is not None
    if others or both or not isinstance(settings.loss, Squared):
        raise ValueError(
            'rows="all" takes the squared loss and one of l1 and max_l1_norm; '
            "for other terms, list the rows."
        )
    plain = settings._replace(l1=None, max_l1=None, loss=Huber(1.0).checked(dtype))
    if settings.l1 is not None:
        return plain._replace(rule="fixed", scale=as_setting("l1", settings.l1, dtype, above=0))
    if settings.max_l1 is not None:
        return plain._replace(rule="budget", scale=settings.max_l1)
    return plain._replace(loss=Huber().checked(dtype))


@kernel()
def _shift(
    X: Matrix, y: Vector, weights: Vector, rows: Indices, settings: Settings
) -> MeanShiftFit:
    hits = jnp.zeros(len(y), jnp.int32).at[rows].add(1)
    invalid = flag(jnp.any((rows < 0) | (rows >= len(y))) | jnp.any(hits > 1), Status.INVALID_INPUT)
    if settings.separable or settings.l2 is not None:
        fit = _regularized(X, y, weights, rows, hits > 0, settings)
    else:
        robust = None if isinstance(settings.loss, Squared) else settings
        fit = by_deletion(X, y, weights, rows, hits > 0, settings.intercept, robust)
    recipe = Recipe.of(_shift, (rows, settings), ())
    fit = fit._replace(status=fit.status | invalid, _recipe=recipe)
    return nan_if_failed(fit, Status.INVALID_INPUT)


@kernel()
def _one_step(fit: MeanShiftFit) -> OneStep:
    w, first = fit.weights * fit.robust_weights, int(fit.intercept)
    shifted = fit._shifts() != 0
    # With a shift for every row, the penalty is on those alone, and it has clipped the residuals.
    every = len(fit.rows) == len(w)
    w, l1 = (fit.weights, 0) if every else (w, fit.l1)
    curvature = jnp.where(shifted, divide(w * fit.l2, w + fit.l2), w)
    return one_step(
        fit.X * ~((fit.coef[first:] == 0) & (l1 > 0))[None],
        w * fit.residuals,
        curvature,
        intercept=fit.intercept,
        weights=fit.weights,
        penalty=jnp.pad(jnp.full_like(fit.X[0], fit.l2), (first, 0)),
    )


def by_deletion(
    raw_X: Matrix,
    raw_y: Vector,
    weights: Vector,
    rows: Indices,
    suspect: Mask,
    intercept: bool,
    robust: Settings | None = None,
) -> MeanShiftFit:
    """Fit free shifts, which is to delete the ``suspect`` rows; by least squares by default."""
    (X, _), w, status = clean(weights, raw_X, raw_y)
    kept, shifted = jnp.where(suspect, 0, weights), suspect & (w > 0)
    fit: Any
    if robust is None:
        fit = fit_least_squares(raw_X, raw_y, kept, intercept)
        basis, variance = fit.design_basis(), fit.scale**2
        robust_weights, iterations = (w > 0).astype(w.dtype), jnp.int32(0)
    else:
        fit = estimate(raw_X, raw_y, kept, robust)
        basis, variance = orthonormalize(X, jnp.where(suspect, 0, w), intercept), fit._variance
        robust_weights, iterations = jnp.where(shifted, 1, fit.robust_weights), fit.iterations
    shifts = jnp.where(shifted, fit.residuals, 0)
    spread = divide(fit.scale**2, w[rows]) + variance * jnp.sum(basis.u[rows] ** 2, axis=1)
    result = _result(
        fit,
        rows=rows,
        weights=weights,
        fitted=fit.fitted + shifts,
        residuals=fit.residuals - shifts,
        shift=shifts[rows],
        shift_stderr=nan_unless(shifted[rows], safe_sqrt(spread)),
        robust_weights=robust_weights,
        l1=jnp.zeros_like(fit.scale),
        l2=jnp.zeros_like(fit.scale),
        iterations=iterations,
        status=fit.status | status,
    )
    return nan_if_failed(result, Status.INVALID_INPUT)


def _regularized(
    X: Matrix, y: Vector, weights: Vector, rows: Indices, suspect: Mask, settings: Settings
) -> MeanShiftFit:
    squared, p = isinstance(settings.loss, Squared), X.shape[1] + settings.intercept
    if squared:
        settings = settings._replace(rule="fixed", scale=jnp.ones((), y.dtype))
    indicators = (jnp.arange(len(y))[:, None] == rows[None]) & (weights > 0)[:, None]
    fit = estimate(
        jnp.concatenate([X, indicators.astype(X.dtype)], 1), y, weights, settings, suspect
    )
    df = fit.df_resid.astype(y.dtype)
    l1, l2 = settings.strengths(fit._multipliers)
    return _result(
        fit,
        X=X,
        rows=rows,
        coef=fit.coef[:p],
        cov=fit.cov[:p, :p],
        stderr=fit.stderr[:p],
        aliased=fit.aliased[:p],
        scale=nan_unless(df > 0, safe_sqrt(divide(_rss(fit), df))) if squared else fit.scale,
        shift=fit.coef[p:],
        shift_stderr=fit.stderr[p:],
        l1=l1,
        l2=l2,
    )


def _rss(fit: MFit) -> Scalar:
    return jnp.sum(fit.weights * jnp.where(fit.weights > 0, fit.residuals, 0) ** 2)


@kernel()
def _shift_all(X: Matrix, y: Vector, weights: Vector, settings: Settings) -> MeanShiftFit:
    fit = estimate(X, y, weights, settings)
    used = weights > 0
    r = jnp.where(used, fit.residuals, 0)
    shift = jnp.where(fit.robust_weights < 1, r - r * fit.robust_weights, 0)
    exact = has(fit.status, Status.EXACT_FIT)
    result = _result(
        fit,
        rows=jnp.arange(len(y), dtype=jnp.int32),
        fitted=fit.fitted + shift,
        residuals=fit.residuals - shift,
        scale=jnp.where(exact, 0, MAD_TO_SD * median(jnp.abs(safe_sqrt(weights) * r), used)),
        shift=shift,
        shift_stderr=jnp.full_like(shift, jnp.nan),
        l1=jnp.where(exact, 0, settings.loss.k * fit._cutoff),  # type: ignore[attr-defined]
        l2=jnp.zeros_like(fit.scale),
        _recipe=Recipe.of(_shift_all, (settings,), ()),
    )
    return nan_if_failed(result, Status.INVALID_INPUT)


def _result(fit: InferenceFit, **fields: Any) -> MeanShiftFit:
    """Build the result from the fields given, and from ``fit`` for the rest."""
    names = {field.name for field in dataclasses.fields(MeanShiftFit)}
    return MeanShiftFit(**{name: getattr(fit, name) for name in names - fields.keys()}, **fields)
