"""Influence on any fit, from its protocol alone: by one step, or by a refit without each group."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxreg._base import (
    Array,
    Clusters,
    FitWarning,
    Mask,
    Matrix,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    has,
    is_eager,
    name_rows,
    nan_if_failed,
    per_row,
    static,
    with_labels,
)
from jaxreg._base.status import warn
from jaxreg._inputs import clean
from jaxreg._model import AdditiveErrors, Fit, LinearFit, OneStep, flat
from jaxreg._model.sandwich import without_sandwich
from jaxreg._numerics import by_row, divide, loops, nan_unless, safe_sqrt
from jaxreg._numerics.branching import only_if
from jaxreg._runtime import kernel
from jaxreg.diagnostics._influence import Influence, Tail, flag_undefined, measure
from jaxreg.diagnostics._limits import linear_limits
from jaxreg.linalg.internal import invert_positive
from jaxreg.linear.internal import least_remainder, with_care_if_needed
from jaxreg.montecarlo import loo


class DeletionInfluence(Influence):
    """What deleting each row does to a fit.

    With b the coefficients, V their covariance and (i) marking the fit without row i, the fields
    are below. A row of weight 0 has leverage 0 and NaN elsewhere. A system's rows are its periods,
    and its coefficients follow one another by equation.

    Attributes:
        leverage: ``(n,)`` the diagonal of the hat matrix.
        dfbeta: ``(n, p)`` b - b(i).
        dfbetas: ``(n, p)`` dfbeta over the standard errors.
        dffit: ``(n,)`` the weighted drop in the row's own fitted value; ``(n, G)`` in a system.
        cook: ``(n,)`` dfbeta' inv(V) dfbeta / p.
        degenerate: marks rows without which the fit is lost or failed; their measures are NaN.
        rows, rank: n and p.
        exact: whether the measures are those of true deletion, not of one step.

    >>> result = jaxreg.influence(jaxreg.sur(*jaxreg.datasets.grunfeld(["IBM", "Chrysler"])))
    >>> print(result.dfbeta.shape, result.exact)
    (20, 6) True
    """

    shown_fields: ClassVar[tuple[str, ...]] = ("leverage", "cook")
    tails: ClassVar[dict[str, Tail]] = {
        "dfbeta": "absolute",
        "dfbetas": "absolute",
        "dffit": "absolute",
        "cook": "upper",
    }

    leverage: Float[Array, " n"] = per_row()
    dfbeta: Float[Array, "n p"] = per_row()
    dfbetas: Float[Array, "n p"] = per_row()
    dffit: Float[Array, " n *m"] = per_row(by_response=True)
    cook: Float[Array, " n"] = per_row()
    rows: Scalar
    rank: Scalar
    exact: bool = static(default=True)

    def cutoffs(self) -> dict[str, tuple[Scalar, Scalar]]:
        """Return the least-squares ``(low, high)`` limits, and 2.5 for ``standardized``."""
        return _cutoffs(self)

    def explain(self, flag: Status) -> str | None:
        rows = name_rows(self, self.degenerate)
        if flag is Status.DEGENERATE and rows:
            cure = "" if self.exact else " by one step; try exact=True"
            return (
                f"the measures of rows {rows} are NaN: without one, the fit is not determined{cure}"
            )
        if flag is Status.NOT_CONVERGED and rows:
            return f"refits failed for rows {rows}, whose measures are NaN; raise max_iter"
        return super().explain(flag)


class ResidualInfluence(DeletionInfluence):
    """What deleting each row does to a fit with independent, additive errors.

    With e the weighted residual, h the leverage and s the scale, it has these ``(n,)`` fields
    too. Under the squared loss they are the usual measures. One step holds the scale fixed.

    Attributes:
        standardized: e / s.
        press_residual: d = e + dffit, the weighted error in predicting the row from the others.
        press: its sum of squares, a scalar.
        deleted_scale: s(i).
        rstudent: d sqrt(1 - h) / s(i).
        dfbetas: ``(n, p)`` dfbeta_j / (s(i) sqrt(inv(X'WX)_jj)).
        dffits: dffit / (s(i) sqrt(h)).
        cook: the weighted sum of squared changes in all fitted values, over p s^2.

    >>> print(jaxreg.influence(jaxreg.huber(*jaxreg.datasets.stackloss())).largest("rstudent"))
    3
    """

    shown_fields = ("leverage", "rstudent", "cook")
    tails: ClassVar[dict[str, Tail]] = {
        "standardized": "absolute",
        "press_residual": "absolute",
        "rstudent": "absolute",
        "dffits": "absolute",
        **DeletionInfluence.tails,
    }

    standardized: Float[Array, " n"] = per_row()
    press_residual: Float[Array, " n"] = per_row()
    press: Scalar
    deleted_scale: Float[Array, " n"] = per_row()
    rstudent: Float[Array, " n"] = per_row()
    dffits: Float[Array, " n"] = per_row()


MInfluence = ResidualInfluence


class Refits(NamedTuple):
    """What each refit changed, with NaN where it lost a coefficient or ``stalled``."""

    dfbeta: Matrix
    dffit: Array
    squares: Vector
    scale: Array
    stalled: Mask


def refits(fit: Any, clusters: Clusters | None = None) -> Refits:
    """Refit without each row, or each cluster; a cluster's ``dffit`` is the sum over its rows."""
    return loo(_refitter(fit), fit.y, weights=fit.weights, clusters=clusters)


def _refitter(whole: Any) -> Callable[[Array, Vector], Refits]:
    fit = whole.finite_part()
    w = jnp.where(fit.weights > 0, fit.weights, 0)
    values = fit.regression_values()

    def refit(y: Array, weights: Vector) -> Refits:
        kept = weights if fit is whole else jnp.where(whole.weights > w, 0, weights)
        one = fit.fit_to(y, kept)
        moved = values - one.regression_values()
        moved = jnp.where(by_row(w > 0, moved) & ~jnp.isnan(values), moved, 0)
        stalled = has(one.status, Status.NOT_CONVERGED)
        usable = ~fit.is_lost_in(one) & ~stalled & jnp.all(jnp.isfinite(flat(one.coef)))
        changes = (
            flat(fit.coef) - flat(one.coef),
            jnp.sum(jnp.where(by_row(weights > 0, moved), 0, moved), axis=0),
            jnp.sum(by_row(w, moved) * moved**2),
            one.scale,
        )
        dfbeta, dffit, squares, scale = (nan_unless(usable, change) for change in changes)
        return Refits(dfbeta, dffit, squares, scale, stalled)

    return refit


def _heavy_rows(step: OneStep, used: Mask) -> Mask:
    """Mark the rows for which a closed form divides by little more than rounding."""
    undefined = ~jnp.all(jnp.isfinite(step.dfbeta), axis=1)
    return used & (undefined | (jnp.abs(1 - step.leverage) < least_remainder(step.dfbeta)))


def _with_refits(fit: Any, step: OneStep, heavy: Mask) -> OneStep:
    """Refit without each heavy row; only that tells a gross value from a row with its own dummy."""
    refit, index = _refitter(fit), jnp.arange(len(heavy), dtype=jnp.int32)
    names = [name for name in Refits._fields if getattr(step, name, None) is not None]
    # Leverages add up to the number of coefficients.
    marked, rows = lax.top_k(heavy.astype(jnp.float32), min(step.dfbeta.shape[1], len(heavy)))

    def mend(fields: dict, slot: tuple[Scalar, Scalar]) -> tuple[dict, None]:
        own = index == slot[1]

        def replaced() -> dict:
            found = refit(fit.y, jnp.where(own, 0, fit.weights))
            return {
                name: jnp.where(by_row(own, old), getattr(found, name)[None], old)
                for name, old in fields.items()
            }

        return only_if(slot[0] > 0, replaced, fields), None

    fields = {name: getattr(step, name) for name in names}
    return step._replace(**loops.scan(jax.checkpoint(mend), fields, (marked, rows))[0])


def wants_refits(fit: Fit, exact: bool | None) -> bool:
    """Tell whether true deletion was asked for, or is cheap enough to be the default."""
    if exact is None or exact or len(fit.weights) <= fit.refit_rows:
        return exact is not None
    if fit.rough_step:
        warn(
            f"influence: above {fit.refit_rows:,} rows the default for a {type(fit).__name__} is "
            "one step, which can be far from true deletion. Pass exact=True for refits, or "
            "one_step=True to accept it.",
            FitWarning,
        )
    return False


def distances(fit: Any, dfbeta: Matrix, squares: Vector | None) -> Vector:
    """Return Cook's distance times p: in the fitted values or, failing those, in ``cov``."""
    if squares is not None and (isinstance(fit, AdditiveErrors) or not hasattr(fit, "cov")):
        return divide(squares, fit.scale**2, jnp.nan)
    if not hasattr(fit, "cov"):
        raise TypeError(f"influence needs cov, or squares from one_step, of {type(fit).__name__}.")
    cov = without_sandwich(fit.finite_part()).cov
    known = jnp.isfinite(cov)
    inverse = invert_positive(jnp.where(known, cov, 0))[0]
    return nan_unless(jnp.any(known), jnp.sum((dfbeta @ inverse) * dfbeta, axis=1))


@measure.register
def _(fit: Fit, exact: bool | None) -> DeletionInfluence:
    result = with_care_if_needed(_influence, fit, wants_refits(fit, exact))
    return with_labels(result, fit.derived_labels()) if is_eager() else result


@kernel("exact", "careful", rows="fit")
def _influence(fit: Any, exact: bool, careful: bool = True) -> DeletionInfluence:
    _, w, _ = clean(fit.weights)
    used, step = w > 0, fit.one_step()
    stalled, blank = jnp.zeros_like(used), jnp.full_like(w, jnp.nan)
    unjudged: Any = False
    if step is None or (exact and not step.exact):
        found = refits(fit)
        leverage, unit_stderr = (
            (step.leverage, step.unit_stderr) if step else _hat(fit, found.dffit)
        )
        step = OneStep(
            found.dfbeta, found.dffit, leverage, found.squares, unit_stderr, found.scale, exact=True
        )
        stalled = found.stalled
    elif step.exact and careful:
        step = _with_refits(fit, step, _heavy_rows(step, used))
    elif step.exact:
        unjudged = jnp.any(_heavy_rows(step, used))
    defined = used & jnp.all(jnp.isfinite(jnp.column_stack([step.dfbeta, step.dffit])), axis=1)

    # Undefined entries are computed on harmless stand-ins and blanked at the end.
    dfbeta, dffit, squares = (
        None if a is None else jnp.where(by_row(defined, a), a, 0)
        for a in (step.dfbeta, step.dffit, step.squares)
    )
    assert dfbeta is not None and dffit is not None
    dffit, rank = by_row(safe_sqrt(w), dffit) * dffit, fit.dimension()
    stderr = flat(fit.stderr) if hasattr(fit, "stderr") else blank[:1]
    if step.unit_stderr is not None and not hasattr(fit, "stderr"):
        stderr = fit.scale * step.unit_stderr
    fields = {
        "leverage": jnp.where(used, step.leverage, 0),
        "dfbeta": nan_unless(defined[:, None] & ~jnp.isnan(flat(fit.coef))[None], dfbeta),
        "dfbetas": nan_unless(defined, stderr_ratios(dfbeta, stderr[None])),
        "dffit": nan_unless(defined, dffit),
        "cook": nan_unless(
            defined, distances(fit, dfbeta, squares) / jnp.maximum(rank, 1).astype(w.dtype)
        ),
        "degenerate": used & ~defined,
        "rows": jnp.sum(used, dtype=jnp.int32),
        "rank": rank,
        "exact": bool(step.exact),
        "status": fit.status,
    }
    kind: Any = DeletionInfluence
    if isinstance(fit, AdditiveErrors):
        step = step._replace(dfbeta=dfbeta, dffit=dffit)
        kind, fields = ResidualInfluence, fields | _by_residuals(fit, w, step, defined)
    extra = flag(jnp.any(used & ~defined & ~stalled), Status.DEGENERATE)
    extra |= flag(jnp.any(used & stalled), Status.NOT_CONVERGED)
    extra |= flag(unjudged, Status.ILL_CONDITIONED)
    result = nan_if_failed(kind(**fields), outcome=extra)
    # A coefficient that is aliased, or held at 0 or by a constraint, has no dfbetas in any row.
    explained = result._replace(dfbetas=result.cook)
    return result._replace(status=flag_undefined(explained, used).status)


def _hat(fit: Any, dffit: Array) -> tuple[Vector, Vector | None]:
    """Return the ``leverage`` and ``unit_stderr`` of a fit that has no step of its own."""
    if not isinstance(fit, LinearFit):
        share = divide(dffit, dffit + fit.residuals, jnp.nan)
        return jnp.sum(share.reshape(len(share), -1), axis=1), None
    return fit.leverages(), safe_sqrt(jnp.sum(fit.design_basis().transform ** 2, axis=1))


def _by_residuals(fit: Fit, w: Vector, step: OneStep, defined: Mask) -> dict[str, Array]:
    (r,), _, _ = clean(w, fit.residuals + (fit.fitted - fit.regression_values()))
    used, e, h = w > 0, safe_sqrt(w) * r, step.leverage
    deleted = jnp.broadcast_to(fit.scale if step.scale is None else step.scale, w.shape)
    studentized = defined & (deleted > 0)
    press, s = e + step.dffit, jnp.where(studentized, deleted, 1)
    fields = {
        "standardized": nan_unless(used, divide(e, fit.scale, jnp.nan)),
        "press_residual": nan_unless(defined, press),
        "press": nan_unless(jnp.all(defined | ~used), press @ press),
        "deleted_scale": nan_unless(defined, deleted),
        "rstudent": nan_unless(
            studentized & (h < 1 - 32 * epsilon(h)), press * safe_sqrt(1 - h) / s
        ),
        "dffits": nan_unless(studentized, divide(step.dffit, s * safe_sqrt(h))),
    }
    if step.unit_stderr is not None:
        ratios = stderr_ratios(step.dfbeta, s[:, None] * step.unit_stderr[None])
        fields["dfbetas"] = nan_unless(studentized, ratios)
    return fields


def stderr_ratios(changes: Array, stderr: Array) -> Array:
    return divide(changes, jnp.where(stderr > 0, stderr, 0), jnp.nan)


@kernel()
def _cutoffs(result: DeletionInfluence) -> dict[str, tuple[Scalar, Scalar]]:
    dtype = result.cook.dtype
    n, p = result.rows.astype(dtype), jnp.maximum(result.rank, 1).astype(dtype)
    limit = jnp.asarray(2.5, dtype)
    limits = linear_limits(n, p) | {"standardized": (-limit, limit)}
    return {name: limit for name, limit in limits.items() if hasattr(result, name)}
