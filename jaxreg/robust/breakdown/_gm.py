"""The generalised M-estimator, which bounds the pull of leverage points."""

from collections.abc import Sequence
from typing import Literal

import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxreg._base import FATAL, Array, Data, Mask, Matrix, Status, Vector, per_row
from jaxreg._inputs import as_choice, as_count, as_key, as_regression, clean, estimator
from jaxreg._model import Recipe
from jaxreg._runtime import kernel
from jaxreg.losses import Loss
from jaxreg.robust._loss import as_loss
from jaxreg.robust.breakdown._leverage import DISTANCE_ADVICE, as_columns, robust_distances
from jaxreg.robust.breakdown._m_step import MStepFit, m_step, m_step_fit
from jaxreg.robust.breakdown._s import SSettings, as_s_settings, solve_s
from jaxreg.robust.breakdown._scaled import prepare

Form = Literal["schweppe", "mallows"]


class GMFit(MStepFit):
    """The result of ``gm_estimate``.

    Attributes:
        leverage_weights: ``(n,)`` the weights ``v``.
        columns: ``(k,)`` marks the columns that the robust distances use.
    """

    leverage_weights: Float[Array, " n"] = per_row()
    columns: Bool[Array, " k"]

    def explain(self, flag: Status) -> str | None:
        if flag is Status.DEGENERATE and jnp.any(jnp.isnan(self.stderr) & ~self.aliased):
            return super().explain(flag)
        return DISTANCE_ADVICE.get(flag) or super().explain(flag)


@estimator
def gm_estimate(
    X: Data,
    y: Data,
    *,
    key: Array,
    weights: Data | None = None,
    intercept: bool = True,
    loss: Loss | str | None = None,
    form: Form = "schweppe",
    one_step: bool = False,
    columns: Sequence[int] | None = None,
    breakdown: Data = 0.5,
    starts: int = 500,
    max_iter: Data = 500,
    tol: Data | None = None,
) -> GMFit:
    """Solve ``sum(v * psi(r / (scale * v)) * x) = 0``, from an S-estimate and at its scale.

    ``v = min(1, cutoff / d)`` falls with a row's MCD distance ``d`` among the regressors, and
    ``cutoff`` is that of ``mcd``. ``cov`` is the sandwich at that scale.

    Args:
        loss: as in ``m_estimate``; by default the bisquare. A convex loss such as ``Huber``
            bounds each row's pull, but does not keep the breakdown point.
        form: ``"mallows"`` leaves ``v`` out of ``psi``'s argument.
        one_step: take a single Newton step from the S-estimate, which keeps its breakdown point
            under any loss (Coakley and Hettmansperger, 1993).
        columns: numbers of the columns of ``X`` to measure distance in. By default all but
            those with two values, with one value in most rows, or that depend on earlier ones.

    The other arguments are those of ``s_estimate``.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(np.flatnonzero(jaxreg.gm_estimate(X, y, key=jax.random.key(0)).outliers))
    [ 0  2  3 20]
    """
    as_choice("form", form, ("schweppe", "mallows"))
    X, y, w = as_regression(X, y, weights, intercept)
    loss = as_loss("bisquare" if loss is None else loss, y.dtype)
    settings = as_s_settings(breakdown, max_iter, tol, y.dtype)
    options = bool(intercept), form, as_count("starts", starts), bool(one_step)
    return _fit(X, y, w, as_key(key), as_columns(columns, X), loss, settings, *options)


@kernel("intercept", "form", "starts", "once", rows="X y weights")
def _fit(
    X: Matrix,
    y: Vector,
    weights: Vector,
    key: Array,
    columns: Mask | None,
    loss: Loss,
    settings: SSettings,
    intercept: bool,
    form: Form,
    starts: int,
    once: bool,
) -> GMFit:
    scaled, status = prepare(X, y, weights, intercept, (loss, settings))
    first = solve_s(scaled, key, settings, starts)
    (finite_X,), w, _ = clean(weights, X)
    far = robust_distances(finite_X, w, key, columns, "mcd", starts)
    v = jnp.where(scaled.present, far.cutoff / jnp.maximum(far.distances, far.cutoff), 1)
    ones = jnp.ones_like(v)
    outer, inner = (ones * (v > 0), v) if form == "schweppe" else (v, ones)
    step = m_step(scaled, first, loss, settings, outer=outer, inner=inner, once=once)
    effects = ((v * loss.psi(step.z))[:, None] * scaled.u) @ step.bread
    return m_step_fit(
        GMFit,
        scaled,
        (X, y, weights),
        first,
        step,
        effects.T @ effects,
        status=status | (far.status & FATAL.value),
        outcome=far.status,
        leverage_weights=v * scaled.present,
        columns=far.columns,
        _recipe=Recipe.of(_fit, (columns, loss, settings), (intercept, form, starts, once), key),
    )
