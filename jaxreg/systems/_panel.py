"""A system's data in each equation's orthonormal basis.

The K unknowns ``theta`` are the steps from each equation's least squares fit, in that basis.
Their normal matrix is then no worse conditioned than the correlation matrix of the errors,
however collinear the regressors.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._base import Array, Mask, Matrix, Result, Scalar, Status, Vector, epsilon, flag, static
from jaxreg._inputs import with_intercept
from jaxreg._numerics import safe_sqrt
from jaxreg.linalg.internal import least_squares, orthonormalize, triangle


@dataclasses.dataclass(frozen=True)
class Layout:
    """The shape of a system.

    Attributes:
        widths: each equation's number of coefficients.
        intercepts: whether each has an intercept.
        sources: which of the distinct designs each uses, numbered in order of first use.
    """

    widths: tuple[int, ...]
    intercepts: tuple[bool, ...]
    sources: tuple[int, ...]

    @property
    def size(self) -> int:
        return sum(self.widths)

    @property
    def firsts(self) -> list[int]:
        """The first of the equations that use all of each design; others use its first columns."""
        users = [np.flatnonzero(np.equal(self.sources, s)) for s in range(max(self.sources) + 1)]
        return [int(max(own, key=self.widths.__getitem__)) for own in users]

    @property
    def owner(self) -> np.ndarray:
        """``(K + G,)`` equation of each unknown, then of each response."""
        equations = np.arange(len(self.widths))
        return np.concatenate([np.repeat(equations, self.widths), equations])

    @property
    def column(self) -> np.ndarray:
        """``(K + G,)`` column of the panel for each unknown, then for each response."""
        starts = np.cumsum([0, *(self.widths[i] for i in self.firsts)])
        pairs = zip(self.sources, self.widths, strict=True)
        bases = [starts[source] + np.arange(width) for source, width in pairs]
        return np.concatenate([*bases, starts[-1] + np.arange(len(self.widths))])

    def pad(self, stacked: Array) -> Array:
        """Turn (K, ...) into (G, widest, ...), filling with zeros."""
        if len(set(self.widths)) == 1:
            return stacked.reshape(len(self.widths), -1, *stacked.shape[1:])
        padded = jnp.zeros((len(self.widths), max(self.widths), *stacked.shape[1:]), stacked.dtype)
        return padded.at[_slots(self.widths)].set(stacked, unique_indices=True)

    def unpad(self, padded: Array) -> Array:
        """Undo ``pad``."""
        return _unpad(padded, self.widths)

    def split(self, stacked: Array) -> tuple[Array, ...]:
        """Cut (K, ...) by equation."""
        return tuple(jnp.split(stacked, np.cumsum(self.widths)[:-1]))


class Separate(Result):
    """Least squares on each equation alone.

    Attributes:
        columns: ``(M, C)`` basis of each distinct design, then the G residuals.
        transform: ``(G, p, p)`` padded blocks that take ``theta`` to steps in ``coef``.
        size: ``(G,)`` weighted norm of each response.
        floor: ``(G,)`` residual sum of squares that counts as rounding.
        structural: if ``columns`` are projections on instruments, what they are projections of.
    """

    columns: Matrix
    coef: Vector
    transform: Array
    aliased: Mask
    size: Vector
    floor: Vector
    status: Scalar
    structural: Matrix | None = None


class Panel(Result):
    """The periods of a system, ready for whitening.

    Attributes:
        data: ``(m, q + 1, C)`` columns at lags 0 to q, zero where an equation is missing.
        w: ``(m,)`` weight of each of those periods.
        head: ``(q, C)`` first periods, which lack a full set of lags, latest first.
        observed: ``(m, G)`` mask, or None if no equation misses a period.
        gram: ``data' diag(w) data`` over all lags and columns; None if periods differ.
        short: fewer rows with the same ``gram``, if every solve will need them.
        from_zero: whether the errors before the first period are 0.
        complete, gaps: if shifts stand in for missing rows, the ``(m,)`` periods that miss nothing
            at any lag, and the ``(G,)`` numbers of those shifts.
        structural: like ``data``, the columns that give the residuals, if those are others.
    """

    data: Array
    w: Vector
    head: Matrix
    observed: Array | None
    gram: Array | None
    short: Array | None
    aliased: Mask
    size: Vector
    floor: Vector
    layout: Layout = static()
    from_zero: bool = static(default=False)
    complete: Mask | None = None
    gaps: Array | None = None
    structural: Array | None = None

    @property
    def lags(self) -> int:
        return self.data.shape[1] - 1

    def shortened(self) -> Array:
        """Return weighted rows with the panel's ``gram``, no more of them than columns."""
        if self.short is not None:
            return self.short
        flat = lax.stop_gradient(safe_sqrt(self.w)[:, None] * self.data.reshape(len(self.w), -1))
        return (triangle(flat) if len(flat) > flat.shape[1] else flat).reshape(
            -1, *self.data.shape[1:]
        )


def stack_designs(designs: Sequence[Matrix], layout: Layout) -> Array:
    """Pad the distinct designs to (D, M, k); if only some have an intercept, it is a column."""
    intercept = all(layout.intercepts)
    padded = []
    for X, i in zip(designs, layout.firsts, strict=True):
        X = with_intercept(X, layout.intercepts[i] and not intercept)
        padded.append(jnp.pad(X, ((0, 0), (0, max(layout.widths) - layout.widths[i]))))
    return jnp.stack(padded)


def fit_separately(
    stack: Array, Y: Matrix, w: Vector, observed: Array | None, layout: Layout
) -> Separate:
    """Factorise each distinct design once, and fit each equation by least squares."""
    intercept = all(layout.intercepts)

    def weights(mask: Mask | None) -> Vector:
        return w if mask is None else jnp.where(mask, w, 0)

    def fit(basis: Any, X: Matrix, y: Vector, mask: Mask | None) -> tuple[Array, ...]:
        own = weights(mask)
        coef, e, exact = least_squares(basis, X, y, own)
        size = jnp.sum(own * y * y)
        floor = jnp.maximum((8 * epsilon(y)) ** 2 * size, exact * 4 * jnp.sum(own * e * e))
        return coef, e, basis.transform, basis.aliased, jnp.sqrt(size), floor

    def fit_shared(source: Scalar, width: Scalar, y: Vector) -> tuple[Array, ...]:
        # The first columns of a basis are the basis of the first columns.
        basis = jax.tree.map(lambda a: a[source], bases)
        own = (jnp.arange(len(basis.t)) < width)[None]
        return fit(basis._replace(u=basis.u * own, t=basis.t * own), stack[source], y, None)

    def fit_own(X: Matrix, y: Vector, mask: Mask | None) -> tuple[Any, ...]:
        basis = orthonormalize(X, weights(mask), intercept)
        return basis.u.T, basis.status, fit(basis, X, y, mask)

    if len(stack) == len(layout.widths):
        u, status, fits = _each(fit_own, stack, Y.T, None if observed is None else observed.T)
    else:
        bases = _each(lambda X: orthonormalize(X, w, intercept), stack)
        u, status = bases.u.swapaxes(1, 2), bases.status
        fits = _each(fit_shared, np.array(layout.sources), np.array(layout.widths), Y.T)
    coef, e, transform, aliased, size, floor = fits
    u = _unpad(u, [layout.widths[i] for i in layout.firsts])
    aliased = layout.unpad(aliased)
    ill = jnp.any(status & Status.ILL_CONDITIONED.value) | ~jnp.all(jnp.isfinite(size))
    return Separate(
        columns=jnp.concatenate([u, e]).T,
        coef=layout.unpad(coef),
        transform=transform,
        aliased=aliased,
        size=lax.stop_gradient(size),
        floor=lax.stop_gradient(floor),
        status=flag(jnp.any(aliased), Status.RANK_DEFICIENT) | flag(ill, Status.ILL_CONDITIONED),
    )


def with_gaps(panel: Panel, seen: Array, w: Vector) -> Panel:
    """Tell a panel which of its ``(M, G)`` responses are real, and not filled by a shift."""
    whole, q = jnp.all(seen, axis=1)[jnp.argsort(w == 0, stable=True)], panel.lags
    complete = jnp.all(jnp.stack([whole[q - lag : len(w) - lag] for lag in range(q + 1)]), axis=0)
    gaps = jnp.sum(~seen & (w > 0)[:, None], axis=0, dtype=jnp.int32)
    return panel._replace(complete=complete, gaps=gaps)


def make_panel(
    fits: Separate, w: Vector, observed: Array | None, layout: Layout, lags: int, shorten: bool
) -> Panel:
    """Arrange the columns by period and lag."""
    columns, gram = fits.columns, None
    if observed is not None:
        columns = jnp.where(observed[:, layout.owner], columns, 0)
    if lags:
        # A removed period leaves no gap: its neighbours become adjacent.
        columns = (safe_sqrt(w)[:, None] * columns)[jnp.argsort(w == 0, stable=True)]
        w = (jnp.arange(lags, len(w)) < jnp.sum(w > 0)).astype(w.dtype)
    data = jnp.stack([columns[lags - lag : len(columns) - lag] for lag in range(lags + 1)], axis=1)
    if observed is None:
        flat = data.reshape(len(w), -1)
        gram = ((w[:, None] * flat).T @ flat).reshape(2 * data.shape[1:])
    panel = Panel(
        data=data,
        w=w,
        head=columns[:lags][::-1],
        observed=observed,
        gram=gram,
        short=None,
        aliased=fits.aliased,
        size=fits.size,
        floor=fits.floor,
        layout=layout,
        structural=None if fits.structural is None else fits.structural[:, None],
    )
    return panel._replace(short=panel.shortened()) if shorten and observed is None else panel


def residuals(columns: Array, theta: Vector, layout: Layout) -> Array:
    """Turn (..., C) columns into the (..., G) residuals at ``theta``."""
    if len(layout.firsts) == len(layout.widths):
        # Each column serves one equation, so a full product would mostly multiply zeros.
        by_column, K = jnp.moveaxis(columns, -1, 0), layout.size
        moved = jnp.einsum("gp,gp...->g...", layout.pad(theta), layout.pad(by_column[:K]))
        return jnp.moveaxis(by_column[K:] - moved, 0, -1)
    signed = jnp.concatenate([-theta, jnp.ones(len(layout.widths), theta.dtype)])
    mixing = jnp.zeros((columns.shape[-1], len(layout.widths)), theta.dtype)
    return columns @ mixing.at[layout.column, layout.owner].set(signed, unique_indices=True)


def blockwise(blocks: Array, stacked: Array, layout: Layout) -> Array:
    """Multiply (K, ...) by the direct sum of the padded (G, p, p) blocks."""
    return layout.unpad(jnp.einsum("gab,gb...->ga...", blocks, layout.pad(stacked)))


def _each(fn: Callable[..., Any], *args: Any) -> Any:
    """Take the equations in turn, which bounds the scratch memory and keeps it in the cache."""
    return lax.map(lambda one: fn(*one), args)


def _slots(widths: Sequence[int]) -> tuple[np.ndarray, ...]:
    return np.nonzero(np.arange(max(widths)) < np.array(widths)[:, None])


def _unpad(padded: Array, widths: Sequence[int]) -> Array:
    return (
        padded.reshape(-1, *padded.shape[2:]) if len(set(widths)) == 1 else padded[_slots(widths)]
    )
