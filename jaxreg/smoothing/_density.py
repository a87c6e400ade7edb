"""Kernel density estimates."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxreg._base import (
    Array,
    Data,
    Result,
    Scalar,
    Status,
    Vector,
    flag,
    nan_if_failed,
    per_row,
    single,
    static,
)
from jaxreg._inputs import as_choice, as_rows, as_setting, clean, estimator
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._numerics.order import order_statistic
from jaxreg._runtime import kernel
from jaxreg.smoothing._criteria import between
from jaxreg.smoothing._curve import new_points
from jaxreg.smoothing._kernels import KERNELS, KernelName, in_blocks, search_plan, weigh
from jaxreg.smoothing._local import LocalOperator
from jaxreg.smoothing._operator import base_fields, finite_x
from jaxreg.solvers.internal import minimize


class DensityFit(Result):
    """The result of ``kernel_density``.

    Attributes:
        density: ``(n,)`` the estimate at each row.
        bandwidth: the value that was used.
        x, weights: ``(n,)`` as passed.
        kernel: its name.
    """

    shown_fields = ("bandwidth", "kernel", "density")

    density: Float[Array, " n"] = per_row()
    bandwidth: Scalar
    x: Float[Array, " n"] = per_row()
    weights: Float[Array, " n"] = per_row()
    status: Scalar
    kernel: KernelName = static()

    def predict(self, x: Data) -> Array:
        """Return the ``(m,)`` density at ``x``."""
        if self.labels.encode is not None:
            x = self.labels.encode(x)
        return _predict(single(self, "predict"), new_points(x, self.x.dtype))

    def explain(self, flag: Status) -> str | None:
        if flag is Status.TOO_FEW_ROWS:
            return "choosing a bandwidth takes two distinct values; pass a number"
        if flag is Status.DEGENERATE:
            return (
                "cross-validation still improves at the least bandwidth tried, as it does when "
                'values repeat; pass a number or "silverman"'
            )
        return None


@estimator(takes="density")
def kernel_density(
    x: Data,
    bandwidth: Data = "silverman",
    *,
    kernel: KernelName = "gaussian",
    weights: Data | None = None,
) -> DensityFit:
    """Estimate a density: ``f(t) = sum(w K((x - t) / h)) / (h sum(w))``, with K of area 1.

    See Silverman (1986).

    Args:
        x: ``(n,)`` sample.
        bandwidth: h, which is the Gaussian's standard deviation and the other kernels'
            half-width. ``"silverman"`` gives the kernel a standard deviation of
            ``0.9 min(sd, IQR / 1.34) n**-0.2``, ignoring the sizes of positive weights, as R's
            ``density`` does. ``"cv"`` maximises the leave-one-out likelihood.
        kernel: as for ``LocalPolynomial``.
        weights: ``(n,)`` the mass of each row; 0 removes it.

    >>> fit = jaxreg.kernel_density([-1.0, 1.0], 2.0, kernel="triangular")
    >>> print(fit.predict([0.0, 3.0]))
    [0.25 0.  ]
    """
    as_choice("kernel", kernel, tuple(KERNELS))
    (x,), w = as_rows(weights, x=(x, 1))
    if isinstance(bandwidth, str):
        rule = as_choice("bandwidth", bandwidth, ("silverman", "cv"))
        return _density(x, w, given=None, rule=rule, name=kernel)
    given = as_setting("bandwidth", bandwidth, x.dtype, above=0)
    return _density(x, w, given, rule=None, name=kernel)


@kernel("rule", "name")
def _density(
    raw_x: Vector, weights: Vector, given: Scalar | None, rule: str | None, name: KernelName
) -> DensityFit:
    (at,), w, status = clean(weights, raw_x, settings=given)
    x, used = finite_x(raw_x, w), w > 0
    if given is not None:
        bandwidth = given
    elif rule == "silverman":
        bandwidth = _silverman(x, used) / KERNELS[name].variance ** 0.5
    else:
        params = x, w, LocalOperator(**base_fields(x, w), degree=0, kernel=name).bounds()
        plan = search_plan(name, x.dtype)
        t, _ = minimize(functools.partial(_surprise, name), params, plan, x.dtype)
        bandwidth = between(t, params[2])
        status |= flag(t == 0, Status.DEGENERATE)
    if given is None:
        varies = jnp.any(used & (x != x[jnp.argmax(used)]))
        status = jnp.where(
            varies, status, status & ~Status.DEGENERATE.value | Status.TOO_FEW_ROWS.value
        )
    density = _sums(name, x, w, at, bandwidth, leave_out=False) / jnp.sum(w)
    return nan_if_failed(
        DensityFit(
            density=nan_unless(jnp.isfinite(raw_x), density),
            bandwidth=bandwidth,
            x=raw_x,
            weights=weights,
            status=status,
            kernel=name,
        )
    )


@kernel()
def _predict(fit: DensityFit, at: Vector) -> Vector:
    (x,), w, _ = clean(fit.weights, fit.x)
    density = _sums(
        fit.kernel, x, w, jnp.where(jnp.isfinite(at), at, 0), fit.bandwidth, leave_out=False
    )
    return nan_unless(~jnp.isnan(at), density * jnp.isfinite(at) / jnp.sum(w))


def _sums(name: str, x: Vector, w: Vector, at: Vector, h: Scalar, leave_out: bool) -> Vector:
    def block(rows: tuple[Vector, Array]) -> tuple[Vector, None]:
        points, index = rows
        k = weigh(name, x[None] - points[:, None], h)
        if leave_out:
            k = jnp.where(index[:, None] == jnp.arange(len(x))[None], 0, k)
        return k @ w, None

    return in_blocks(block, (at, jnp.arange(len(at))), len(x))[0] / (h * KERNELS[name].area)


def _surprise(name: str, t: Scalar, params: tuple) -> Scalar:
    """Return minus the leave-one-out log likelihood."""
    x, w, bounds = params
    density = divide(_sums(name, x, w, x, between(t, bounds), leave_out=True), jnp.sum(w) - w)
    value = -w @ jnp.log(jnp.where(density > 0, density, 1))
    return jnp.where(jnp.all((density > 0) | (w == 0)), value, jnp.inf)


def _silverman(x: Vector, used: Array) -> Scalar:
    count = jnp.sum(used, dtype=jnp.int32)
    n = count.astype(x.dtype)
    mean = divide(jnp.sum(jnp.where(used, x, 0)), n)
    sd = safe_sqrt(divide(jnp.sum(jnp.where(used, x - mean, 0) ** 2), n - 1))
    below, rest = jnp.divmod((count - 1) * np.array([1, 3], np.int32), 4)
    ranks = jnp.minimum(jnp.concatenate([below + 1, below + 2]), count)
    ends = order_statistic(jnp.broadcast_to(x[:, None], (len(x), 4)), ranks, used).reshape(2, 2)
    quartiles = ends[0] + (ends[1] - ends[0]) * rest.astype(x.dtype) / 4
    iqr = quartiles[1] - quartiles[0]
    # Silverman (1986), equation 3.31; a normal's interquartile range is 1.34 standard deviations.
    return 0.9 * jnp.where(iqr > 0, jnp.minimum(sd, iqr / 1.34), sd) * n**-0.2
