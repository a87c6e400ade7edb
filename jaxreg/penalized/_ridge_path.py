"""Ridge fits at many penalties."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxreg._base import Array, Data, Matrix, Status, Vector, flag, flag_nan, nan_if_failed, scoped
from jaxreg._inputs import estimator
from jaxreg._numerics import safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.penalized._ridge_choice import Spectrum, decompose
from jaxreg.penalized._ridge_solve import Measures, solve
from jaxreg.penalized._shared import Centered, Form, Path, as_data, as_penalties, center


class RidgePath(Path):
    """The result of ``ridge_path``. Each field below is ``(L,)``.

    Attributes:
        norm: Euclidean norm of the slopes.
        edf, gcv, press: as in ``RidgeFit``.
        curvature: of the L-curve, ``log(norm)`` against ``log(sqrt(rss))``.
    """

    norm: Float[Array, " penalties"]
    edf: Float[Array, " penalties"]
    gcv: Float[Array, " penalties"]
    press: Float[Array, " penalties"]
    curvature: Float[Array, " penalties"]

    def explain(self, flag: Status) -> str | None:
        if flag is Status.RANK_DEFICIENT:
            return "the columns are dependent, so a penalty of 0 gives the fit of least norm"
        if flag is Status.DEGENERATE:
            return "gcv, press or curvature is NaN where a row has leverage 1 or all slopes are 0"
        return None


@estimator
def ridge_path(
    X: Data,
    y: Data,
    penalties: Data = 100,
    *,
    weights: Data | None = None,
    intercept: bool = True,
    standardize: bool = False,
) -> RidgePath:
    """Fit ``ridge`` at many penalties, for the cost of one singular value decomposition.

    See Hoerl and Kennard (1970).

    Args:
        X: ``(n, k)`` or ``(n,)`` regressors, without a constant column.
        y: ``(n,)`` response.
        penalties: ``(L,)`` values, or their number. Those fall geometrically from 1000 times
            the largest squared singular value to a thousandth of the least, and count as
            constants in derivatives.
        weights: ``(n,)`` precision weights; 0 removes a row.
        intercept: whether to put an intercept at ``coef[:, 0]``.
        standardize: whether to penalise the slopes of columns scaled to unit variance.

    >>> print(jaxreg.ridge_path(*jaxreg.datasets.stackloss(), [0.0, 50.0]).edf.round(2))
    [4.   3.45]
    """
    X, y, w = as_data(X, y, weights)
    return _ridge_path(
        X, y, w, *as_penalties(penalties, y.dtype), Form(bool(intercept), bool(standardize))
    )


@kernel("count", "form", rows="X y weights")
def _ridge_path(
    X: Matrix, y: Vector, weights: Vector, penalties: Vector | None, count: int, form: Form
) -> RidgePath:
    data, status = center(X, y, weights, form, penalties)
    spectrum = decompose(data, form.intercept)
    if penalties is None:
        (least, largest), margin = spectrum.log_range(), math.log(1000)
        penalties = jnp.exp(jnp.linspace(largest + margin, least - margin, count, dtype=y.dtype))
    slopes, measures = _fits(form.intercept, data, penalties, spectrum)
    deficient = jnp.any(penalties == 0) & (jnp.sum(spectrum.s > 0) < X.shape[1])
    path = RidgePath(
        penalties=penalties,
        coef=data.complete(slopes, form.intercept),
        rss=measures.rss,
        status=status | spectrum.status | flag(deficient, Status.RANK_DEFICIENT),
        intercept=form.intercept,
        norm=safe_sqrt(measures.square),
        edf=measures.edf,
        gcv=measures.gcv,
        press=measures.press,
        curvature=measures.curvature(penalties),
    )
    return flag_nan(nan_if_failed(path), path.gcv, path.press, path.curvature)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _fits(
    intercept: bool, data: Centered, penalties: Vector, spectrum: Spectrum
) -> tuple[Matrix, Measures]:
    return spectrum.over(lambda at: (spectrum.slopes(at), spectrum.measures(at)), penalties)


@_fits.defjvp
@scoped
def _fits_jvp(intercept: bool, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """Take derivatives from a QR at each penalty, which an orthogonal design does not upset."""

    def refit(data: Centered, penalties: Vector) -> tuple[Matrix, Measures]:
        fits = lax.map(lambda penalty: solve(data, penalty, intercept), penalties)
        return fits.slopes, fits.measures

    return _fits(intercept, *primals), jax.jvp(refit, primals[:2], tangents[:2])[1]
