"""Seemingly unrelated regressions."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax

from jaxreg import _base
from jaxreg._base import (
    Array,
    Data,
    Matrix,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    is_eager,
    nan_if_failed,
    with_labels,
)
from jaxreg._inputs import as_choice, as_limits, clean, estimator, same_rows
from jaxreg._model import Recipe
from jaxreg._model.hypotheses import as_hypothesis
from jaxreg._numerics import nan_unless, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.systems import _errors, _goodness
from jaxreg.systems._errors import Dof, Known, Serial, Start, Structure
from jaxreg.systems._feasible import Limits, Problem, feasible_gls
from jaxreg.systems._gaps import count_gaps, own_places, with_shifts, without_shifts
from jaxreg.systems._hypotheses import diagonality
from jaxreg.systems._inputs import Equations, as_equations, as_sigma, as_structure
from jaxreg.systems._panel import (
    Layout,
    Panel,
    Separate,
    blockwise,
    fit_separately,
    make_panel,
    residuals,
    stack_designs,
    with_gaps,
)
from jaxreg.systems._routes import Route, restricted_least_squares
from jaxreg.systems._solution import without_rounding
from jaxreg.systems._sur_fit import SURFit
from jaxreg.systems._system import Restrictions, System
from jaxreg.systems._three_stage import fit_instrumented, with_instruments


@estimator(takes="system")
def sur(
    Xs: Data,
    Y: Data,
    *,
    sigma: Data | None = None,
    method: Route = "auto",
    iterate: bool = False,
    dof: Dof = "none",
    restrictions: tuple[Data, Data] | None = None,
    weights: Data | None = None,
    intercept: bool | Sequence[bool] = True,
    observed: Data | None = None,
    errors: Serial = "independent",
    lags: int | None = None,
    ar: Data | None = None,
    start: Start = "stationary",
    ordered: bool = False,
    nested: Sequence[int] | None = None,
    instruments: Data | None = None,
    max_iter: Data = 500,
    tol: Data | None = None,
) -> SURFit:
    """Fit G equations ``Y[:, i] = b0_i + Xs[i] @ b_i + u_i`` with ``cov(u[t]) = sigma``.

    ``sigma`` may be singular, as when shares sum to one. Its null directions then become exact
    constraints, flagged ``SINGULAR_COVARIANCE``. Redundant constraints are harmless, and
    inconsistent ones give ``INFEASIBLE``. See Zellner (1962).

    Args:
        Xs: a list of G matrices ``(M, k_i)`` without constant columns, or one array for all.
            An object that is listed several times is factorised once, and so is a NumPy array or a
            frame together with those that are its first columns.
        Y: ``(M, G)`` responses. If the matrices differ in length, a list of G vectors; shorter
            equations then miss the last periods.
        sigma: ``(G, G)`` known covariance; by default estimated from least squares residuals.
        method: ``"qr"`` whitens and needs a regular ``sigma``; ``"gqr"`` is Paige's generalised
            QR; ``"auto"`` uses Cholesky in each equation's orthonormal basis where that keeps
            enough digits and QR elsewhere, and takes a singular ``sigma`` as ``"gqr"`` does.
        iterate: whether to estimate the errors again from each fit until they settle.
        dof: divide ``e_i' e_j`` by ``M`` (``"none"``), ``sqrt((M - p_i) (M - p_j))``
            (``"geomean"``) or ``M - max(p_i, p_j)`` (``"max"``).
        restrictions: ``(R, r)``, to impose ``R @ concatenate(coef) = r``.
        weights: ``(M,)`` precision weights of the periods; 0 removes one.
        intercept: whether to put an intercept at ``coef[i][0]``; one value, or G.
        observed: ``(M, G)`` mask, false where an equation misses a period.
        errors: ``"independent"`` periods, ``"ar1"`` in each equation, or a ``"var"`` across them.
        lags: the order q of the VAR, 1 by default.
        ar: known autoregression, ``(G,)`` or ``(q, G, G)``; by default estimated.
        start: ``"zero"`` takes the errors before the first period to be 0.
        nested: with one matrix ``Xs``, how many of its first columns each equation has.
        ordered: whether each error is the one before plus an independent term, so that
            ``sigma[i, j] = sum(nu[: min(i, j) + 1])``. A known ``sigma`` is then ``nu`` (G,).
        instruments: ``(M, L)`` every exogenous variable of the system, those among the regressors
            too, without a constant. This gives three-stage least squares (Zellner and Theil, 1962),
            with ``sigma`` from two-stage residuals.
        max_iter: most solves under ``iterate``.
        tol: largest change in ``sigma`` and ``ar``, in units of the errors, that counts as
            settled; by default ``eps ** (2 / 3)``.

    >>> Xs, Y = jaxreg.datasets.grunfeld(["General Electric", "Westinghouse"])
    >>> print(jaxreg.sur(Xs, Y).coef[0].round(4))
    [-27.7193   0.0383   0.139 ]
    """
    as_choice("method", method, ("auto", "qr", "gqr"))
    data, layout, labels, mask = as_equations(Xs, Y, weights, observed, intercept, nested)
    structure, ar = as_structure(data, errors, lags, ar, ordered, dof, start)
    if instruments is not None:
        same_rows(Y=Y, weights=weights, instruments=instruments)
        data = with_instruments(data, instruments, layout, structure.lags)
    known, dtype = Known(as_sigma(sigma, data.Y, ordered), ar), data.Y.dtype
    if restrictions is not None:
        if not isinstance(restrictions, tuple) or len(restrictions) != 2:
            raise ValueError("restrictions must be a tuple (R, r); for R @ coef = 0 pass (R, 0).")
        restrictions = as_hypothesis(
            *restrictions, list(map(str, range(layout.size))), labels, dtype
        )
    steps = as_limits(max_iter, None, dtype, strict=True)[0]
    limits = (steps, as_limits(1, tol, dtype, power=2 / 3)[1]) if iterate else None
    arguments = data, known, restrictions, limits, layout, structure, method
    if structure.lags and mask is not None:
        fit = _with_gaps(*arguments, count_gaps(mask))
    else:
        fit = _sur(*arguments)
    # The inputs join the result here, since the compiled code would hand back copies.
    sizes = zip(layout.sources, layout.widths, layout.intercepts, strict=True)
    fit = fit._replace(X=tuple(_first_columns(data.designs[s], p - one) for s, p, one in sizes))
    return with_labels(fit, labels) if is_eager() else fit


def _first_columns(X: Matrix, count: int) -> Matrix:
    return X if count == X.shape[1] else X[:, :count]


@kernel("layout", "structure", "route", "gaps")
def _with_gaps(
    data: Equations,
    known: Known,
    linear: tuple[Matrix, Vector] | None,
    limits: Limits | None,
    layout: Layout,
    structure: Structure,
    route: Route,
    gaps: tuple[int, ...],
) -> SURFit:
    recipe = Recipe.of(_with_gaps, (known, linear, limits), (layout, structure, route, gaps))
    filled, wide = with_shifts(data, layout, gaps)
    places = own_places(layout, wide)
    if linear is not None:
        R, r = linear
        linear = jnp.zeros((len(R), wide.size), data.Y.dtype).at[:, places].set(R), r
    fit = _sur(filled, known, linear, limits, wide, structure, route)
    return without_shifts(fit, data, layout, places)._replace(_recipe=recipe)


@kernel("layout", "structure", "route")
def _sur(
    data: Equations,
    known: Known,
    linear: tuple[Matrix, Vector] | None,
    limits: Limits | None,
    layout: Layout,
    structure: Structure,
    route: Route,
) -> SURFit:
    recipe = Recipe.of(_sur, (known, linear, limits), (layout, structure, route))
    raw = stack_designs(data.designs, layout)
    (stack, Y, w), observed, status = _clean(raw, data, (known, linear, limits))
    known = _as_matrices(known, structure)
    if data.instruments is None:
        fits, unidentified = fit_separately(stack, Y, w, observed, layout), jnp.bool_(False)
    else:
        fits, unidentified, invalid = fit_instrumented(stack, Y, w, data.instruments, layout)
        status |= invalid | flag(unidentified, Status.RANK_DEFICIENT)
    panel = make_panel(fits, w, observed, layout, structure.lags, shorten=route != "auto")

    panel = panel._replace(from_zero=structure.start == "zero")
    seen = observed if data.seen is None else data.seen
    panel = panel if data.seen is None else with_gaps(panel, data.seen, w)
    start, inconsistent = jnp.zeros_like(fits.coef), jnp.array(False)
    restrictions = None
    if linear is not None:
        restrictions = _on_theta(*linear, fits, layout)
        start, inconsistent = restricted_least_squares(restrictions)
    # The errors are first estimated from least squares, under any restrictions.
    before, _ = _errors.lagged_residuals(panel, start)
    if linear is not None and known.sigma is None:
        before = _errors.with_exact_relations(panel, before)
    first = _errors.estimate(panel, before, known, structure)
    problem = Problem(panel, known, restrictions)
    system, outcome = feasible_gls(problem, first, structure, route, limits)
    # Back from the orthonormal basis to the coefficients' covariance.
    solution, (sigma, ar) = outcome.solution, outcome.errors

    theta = solution.theta * system.theta_unit
    transform = fits.transform * system.unit[:, None, None]
    size = layout.unpad(jnp.max(jnp.abs(lax.stop_gradient(transform)), axis=2))
    factor = without_rounding(blockwise(transform, solution.factor, layout), size, solution)
    # With so few periods their number alone can make sigma singular, and its zeros mean nothing.
    spare_periods = jnp.sum(_errors.complete_weights(panel) > 0) - jnp.max(_errors.ranks(panel))
    short = system.singular & (spare_periods < len(sigma)) & (known.sigma is None)
    factor = nan_unless(~short, factor)
    cov, estimated = factor @ factor.T, ~fits.aliased

    e = residuals(fits.columns if fits.structural is None else fits.structural, theta, layout)
    own = jnp.broadcast_to(w[:, None], Y.shape) * (1 if seen is None else seen)
    complete = w if seen is None else jnp.where(jnp.all(seen, axis=1), w, 0)
    paired = panel if data.seen is None else panel._replace(w=_errors.complete_weights(panel))
    after, exact = _errors.lagged_residuals(panel, theta)
    spare = jnp.sum(own > 0, axis=0, dtype=jnp.int32) - _errors.ranks(panel)
    pooled = jnp.full_like(spare, jnp.sum(spare) + solution.constraint_rank)

    # The status holds what leaves no fit; the remarks are on a fit that stands.
    few = _too_few(panel, spare, known, structure)
    refused = system.singular & (route == "qr")
    infeasible = (inconsistent | outcome.contradicted) & ~few
    status |= flag(few, Status.TOO_FEW_ROWS) | flag(infeasible, Status.INFEASIBLE)
    # Only the "max" rule can make an estimate indefinite; otherwise the data overflowed.
    fault = Status.DEGENERATE if structure.dof == "max" else Status.ILL_CONDITIONED
    status |= flag(~system.valid, fault if known.sigma is None else Status.INVALID_INPUT)
    status |= flag(refused, Status.SINGULAR_COVARIANCE)
    shocks = _errors.innovations(after, ar)
    sensitive = _sensitive(system, shocks) & (known.sigma is not None)
    remarks = (
        flag(system.singular, Status.SINGULAR_COVARIANCE)
        | flag(jnp.any(exact & (spare > 0)), Status.EXACT_FIT)
        | flag(~system.stationary, Status.DEGENERATE)
        | flag(sensitive, Status.ILL_CONDITIONED)
        | flag(short, Status.TOO_FEW_ROWS)
        | flag(~outcome.converged, Status.NOT_CONVERGED)
    )
    finite = jnp.all(jnp.isfinite(raw), axis=2).T[:, list(layout.sources)]
    fit = SURFit(
        coef=(fits.coef + blockwise(fits.transform, theta, layout),),
        fitted=nan_unless(finite, Y - e),
        residuals=nan_unless(finite & jnp.isfinite(data.Y), e),
        scale=safe_sqrt(jnp.diagonal(sigma)),
        weights=data.weights,
        status=status,
        stderr=(nan_unless(estimated, safe_sqrt((factor * factor) @ jnp.ones_like(factor[0]))),),
        aliased=(),
        cov=nan_unless(estimated[:, None] & estimated[None], cov),
        sigma=sigma,
        ar=None if not len(ar) else jnp.diagonal(ar[0]) if structure.serial == "ar1" else ar,
        correlation=_goodness.correlations(paired, shocks)[0],
        diagonality=diagonality(
            *_goodness.correlations(paired, _errors.innovations(before, first.ar))
        ),
        r2=_goodness.equation_r2(Y, e, own, layout.intercepts),
        system_r2=_goodness.system_r2(Y, complete, system.whitener, system.rank),
        df_resid=spare if linear is None else pooled,
        dependent=system.dependent,
        constraint_rank=solution.constraint_rank,
        iterations=outcome.iterations,
        X=(),
        y=data.Y,
        observed=observed,
        instruments=data.instruments,
        intercept=layout.intercepts,
        errors=structure.serial,
        known_sigma=known.sigma is not None,
        _dof=structure.dof,
        _recipe=recipe,
        _factor=factor,
        _size=size,
        _causes={
            "exact": exact,
            "indefinite": ~system.valid,
            "refused": refused,
            "short": short & ~few,
            "restrictions": inconsistent,
            "sensitive": sensitive,
            "unidentified": unidentified,
        },
    )
    # Every flag so far is fatal, and the remarks mean nothing on data that are not usable.
    unusable = _base.has(status, Status.INVALID_INPUT | Status.TOO_FEW_ROWS) | ~system.valid
    unusable |= unidentified
    fit = nan_if_failed(fit, ~Status.OK)
    return fit._replace(
        status=status | fits.status | jnp.where(unusable, 0, remarks),
        diagonality=fit.diagonality._replace(status=fit.diagonality.status | status),
        coef=layout.split(*fit.coef),
        stderr=layout.split(*fit.stderr),
        aliased=layout.split(fits.aliased),
        dependent=system.dependent & ~unusable,
        observed=observed,
    )


def _clean(
    stack: Array, data: Equations, settings: object
) -> tuple[tuple[Array, Matrix, Vector], Array | None, Scalar]:
    """Zero what is not finite; that is a fault only where an equation uses the row."""
    Y, mask, observed, invalid = data.Y, data.observed, None, jnp.array(False)
    if mask is not None:
        observed, invalid = mask == 1, jnp.any((mask != 0) & (mask != 1))
        stack = jnp.where(observed.T[:, :, None] | jnp.isfinite(stack), stack, 0)
        Y = jnp.where(observed | jnp.isfinite(Y), Y, 0)
    (X, Y), w, status = clean(data.weights, stack.swapaxes(0, 1), Y, settings=settings)
    return (X.swapaxes(0, 1), Y, w), observed, status | flag(invalid, Status.INVALID_INPUT)


def _as_matrices(known: Known, structure: Structure) -> Known:
    sigma, ar = known
    if sigma is not None and structure.ordered:
        sigma = _errors.cumulative(sigma)
    if ar is not None and structure.serial == "ar1":
        ar = jnp.diag(ar)[None]
    return Known(sigma, ar)


def _on_theta(R: Matrix, r: Vector, fits: Separate, layout: Layout) -> Restrictions:
    """Restate ``R coef = r`` for the steps from least squares."""
    a = blockwise(fits.transform.swapaxes(1, 2), R.T, layout).T
    rounding = 64 * epsilon(R) * (jnp.abs(R) @ jnp.abs(fits.coef) + jnp.abs(r))
    rows = jnp.concatenate([a, (r - R @ fits.coef)[:, None]], axis=1)
    return Restrictions(rows, lax.stop_gradient(rounding))


def _sensitive(system: System, shocks: Matrix) -> Scalar:
    """Tell whether rounding ``sigma`` costs half the digits, as when residuals defy it."""
    w = _errors.complete_weights(system.panel)
    precision_weighted = shocks @ system.whitener.T @ (system.whitener * system.unit[None])
    return epsilon(w) * jnp.sum(w @ precision_weighted**2) > jnp.sum(
        w @ (shocks / system.unit[None]) ** 2
    )


def _too_few(panel: Panel, spare: Array, known: Known, structure: Structure) -> Scalar:
    """Tell whether the periods are too few for what has to be estimated."""
    periods = jnp.sum((panel.w if panel.complete is None else panel.w * panel.complete) > 0)
    few = (periods == 0) | jnp.any(_errors.ranks(panel) + spare == 0)
    if known.sigma is None:
        few |= jnp.any(spare <= 0) | jnp.any(_errors.divisors(panel, structure.dof) <= 0)
    if known.ar is None and structure.lags:
        few |= periods <= structure.lags * (len(spare) if structure.serial == "var" else 1)
    return few
