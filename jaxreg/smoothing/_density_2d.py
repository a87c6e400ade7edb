"""Kernel density estimates in two dimensions."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxreg._base import (
    Array,
    Data,
    Matrix,
    Result,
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
from jaxreg._inputs import as_choice, as_new_rows, as_rows, as_setting, clean, estimator
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._numerics.masking import finite_rows
from jaxreg._runtime import kernel
from jaxreg.smoothing._kernels import KERNELS, KernelName, in_blocks, weigh


class Density2DFit(Result):
    """The result of ``kernel_density_2d``.

    Attributes:
        density: ``(n,)`` the estimate at each row.
        bandwidth: ``(2, 2)`` the lower triangular B that was used.
        X, weights, kernel: as passed.

    >>> X, _ = jaxreg.datasets.diabetes()
    >>> jaxreg.kernel_density_2d(X).predict([[10.0, -8.0]]).shape
    (1,)
    """

    shown_fields = ("bandwidth", "kernel", "density")

    density: Float[Array, " n"] = per_row()
    bandwidth: Float[Array, "2 2"]
    X: Float[Array, "n 2"] = per_row(shown=False)
    weights: Float[Array, " n"] = per_row()
    status: Scalar
    kernel: KernelName = static()

    def predict(self, X: Data) -> Array:
        """Return the ``(m,)`` density at the ``(m, 2)`` points ``X``."""
        new = as_new_rows(X, single(self, "predict").labels, 2, self.X.dtype)
        return _density_at(self.X, self.weights, self.bandwidth, new, self.kernel)

    def explain(self, flag: Status) -> str | None:
        if flag is Status.SINGULAR_COVARIANCE:
            return "the rows lie on a line, so no bandwidth follows from them; pass two numbers"
        return None


@estimator(takes="multivariate")
def kernel_density_2d(
    X: Data,
    bandwidth: Data = "silverman",
    *,
    kernel: KernelName = "gaussian",
    weights: Data | None = None,
) -> Density2DFit:
    """Estimate a density: ``f(t) = sum(w K(u[0]) K(u[1])) / (det(B) sum(w))``, ``B u = x - t``.

    Args:
        X: ``(n, 2)`` sample.
        bandwidth: the diagonal of B, as one or two numbers in the sense of ``kernel_density``.
            ``"silverman"`` gives the kernel each column's standard deviation times ``n**(-1/6)``
            (Silverman, 1986). ``"covariance"`` gives it their correlation too, as SciPy does.
        kernel, weights: as for ``kernel_density``.

    >>> print(jaxreg.kernel_density_2d([[0.0, 0.0]], [1.0, 2.0], kernel="uniform").density)
    [0.125]
    """
    as_choice("kernel", kernel, tuple(KERNELS))
    (X,), w = as_rows(weights, X=(X, 2))
    if X.shape[1] != 2:
        raise ValueError(f"X must have two columns, but has {X.shape[1]}.")
    if isinstance(bandwidth, str):
        return _density(
            X, w, None, as_choice("bandwidth", bandwidth, ("silverman", "covariance")), kernel
        )
    given = as_setting("bandwidth", bandwidth, X.dtype, above=0, ndim=min(np.ndim(bandwidth), 1))
    if given.shape not in ((), (2,)):
        raise ValueError(f"bandwidth must be one or two numbers, but has shape {given.shape}.")
    return _density(X, w, given, None, kernel)


@kernel("rule", "name")
def _density(
    raw: Matrix, weights: Vector, given: Array | None, rule: str | None, name: KernelName
) -> Density2DFit:
    (X,), w, status = clean(weights, raw, settings=given)
    if given is None:
        used, n = (w > 0)[:, None], jnp.sum(w > 0, dtype=w.dtype)
        X = X - X[jnp.argmax(w)][None]
        centered = jnp.where(used, X - jnp.mean(X, axis=0, where=used)[None], 0)
        cov = centered.T @ centered * divide(n ** (-1 / 3), (n - 1) * KERNELS[name].variance)
        first = safe_sqrt(cov[0, 0])
        slope = divide(cov[0, 1], first) * (rule == "covariance")
        rest = cov[1, 1] - slope**2
        factor = jnp.array([[first, 0 * first], [slope, safe_sqrt(rest)]])
        flat = ~((first > 0) & (rest > 64 * epsilon(w) * cov[1, 1]))
        status |= flag(flat & (status == 0), Status.SINGULAR_COVARIANCE)
    else:
        factor = jnp.diag(jnp.broadcast_to(given, (2,)))
    density = _density_at(raw, weights, factor, raw, name)
    fit = Density2DFit(
        density=density, bandwidth=factor, X=raw, weights=weights, status=status, kernel=name
    )
    return nan_if_failed(fit, ~Status.OK)


@kernel("name")
def _density_at(X: Matrix, weights: Vector, factor: Matrix, at: Matrix, name: KernelName) -> Vector:
    (X,), w, _ = clean(weights, X)

    def block(points: Matrix) -> tuple[Vector, None]:
        across, up = (X[None, :, j] - points[:, j, None] for j in range(2))
        up = up - factor[1, 0] / factor[0, 0] * across
        return (weigh(name, across, factor[0, 0]) * weigh(name, up, factor[1, 1])) @ w, None

    sums = in_blocks(block, jnp.where(jnp.isfinite(at), at, 0), len(X))[0]
    volume = factor[0, 0] * factor[1, 1] * KERNELS[name].area ** 2 * jnp.sum(w)
    return nan_unless(~jnp.any(jnp.isnan(at), axis=1), sums * finite_rows(at) / volume)
