"""Local polynomials with a compact kernel in O(n log n), from sums of powers over each window.

These kernels are polynomials on either side of the target, so all that a window needs of its rows
is their moments. A table of the moments of 1, 2, 4, ... consecutive rows gives those of any window.
The origin of a moment only ever moves away from its rows, so unlike running sums this subtracts
nothing. The few windows whose moments would still cancel are computed pair by pair.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Indices, Mask, Matrix, Scalar, Vector, epsilon
from jaxreg._numerics import divide, loops
from jaxreg._numerics.branching import only_if
from jaxreg._numerics.sums import add
from jaxreg.smoothing._kernels import KERNELS, is_inside
from jaxreg.smoothing._local import LocalOperator, Windows, least_norm

MANY_ROWS = 1024
"""Above this many rows, moments beat pairs."""

Polynomial = list[Any]
"""Coefficients from the constant up, each a number or a column with one entry per target."""


class Ranges(NamedTuple):
    """For each target, on its right and on its left: ``(m, 2)`` the nearest row, and the count."""

    start: Array
    length: Array
    cancels: Mask


class MovingOperator(LocalOperator):
    """A ``LocalOperator`` whose rows are in the order of x after ``sorter``."""

    sorter: Indices

    def adjoint(self, V: Matrix) -> Matrix:
        windows = self.windows
        assert windows is not None
        transposed = jax.vjp(lambda U: self._smooth(windows, U, 0), V)[1]
        return transposed(self._share[:, None] * V)[0]

    def _open(self, x: Vector | None, leave_out: bool = False) -> Windows:
        target, skip = self._targets(x, leave_out)
        ranges, shape = self._ranges(x, leave_out), self._shape()
        sums = self._moments(target, ranges, self._share[:, None], 2 * self.degree + len(shape))
        signed, sizes = (
            _weighted(sums, shape, sign=-1),
            _weighted(sums, list(map(abs, shape)), sign=1),
        )

        zero = jnp.zeros_like(target)
        windows, cancels = Windows(target, zero, alpha=(), beta=(), inverse=(), skip=skip), zero > 0
        for degree in range(self.degree + 1):
            p = _polynomials(windows)[-1]
            norm, bounds = _integral(_product(p, p), signed), list(map(abs, p))
            cancels |= norm < epsilon(norm) ** (1 / 3) * _integral(_product(bounds, bounds), sizes)
            inverse = divide(1, jnp.where((norm > least_norm(norm)) & ~cancels, norm, 0))
            if degree < self.degree:
                alpha = _integral([0, *_product(p, p)], signed) * inverse
                beta = norm * windows.inverse[-1] if degree else zero
                windows = windows._replace(
                    alpha=(*windows.alpha, alpha), beta=(*windows.beta, beta)
                )
            windows = windows._replace(inverse=(*windows.inverse, inverse))
        windows = self._mended(cancels[:, 0], windows, self._stieltjes, (target, skip))
        return windows._replace(ranges=ranges._replace(cancels=cancels[:, 0]))

    def _smooth(self, windows: Windows, U: Matrix, derivative: int) -> Matrix:
        quick = self._sum(windows, self._row(windows, derivative), self._shape(), U)
        return self._mended(
            windows.ranges.cancels, quick, lambda part: self._rows(part, derivative) @ U, windows
        )

    def _squares(self, windows: Windows) -> Vector:
        row, shape = self._row(windows, 0), self._shape()
        quick = self._sum(windows, _product(row, row), _product(shape, shape), self._share[:, None])
        return self._mended(
            windows.ranges.cancels,
            quick[:, 0],
            lambda part: self._rows(part) ** 2 @ self._share,
            windows,
        )

    def _shape(self) -> Polynomial:
        """Return the kernel as a polynomial in the distance over the ruler."""
        assert self.bandwidth is not None
        ratio = self._ruler / self.bandwidth
        return [c and c * ratio**j for j, c in enumerate(KERNELS[self.kernel].polynomial)]

    def _row(self, windows: Windows, derivative: int) -> Polynomial:
        """Return the polynomial that the kernel multiplies in a row of S."""
        terms = list(zip(self._factors(windows, derivative), _polynomials(windows), strict=True))
        return [add(factor * p[k] for factor, p in terms[k:]) for k in range(len(terms))]

    def _sum(self, windows: Windows, row: Polynomial, shape: Polynomial, U: Matrix) -> Matrix:
        sums = self._moments(windows.target, windows.ranges, U, len(row) + len(shape) - 1)
        return _integral(row, _weighted(sums, shape, sign=-1))

    def _sides(self, rows: Array, sign: int = 1) -> Array:
        """Stack the sorted rows, and the same in reverse."""
        ordered = rows[self.sorter]
        return jnp.stack([ordered, sign * ordered[::-1]])

    def _ranges(self, x: Vector | None, leave_out: bool) -> Ranges:
        fixed: MovingOperator = lax.stop_gradient(self._replace(windows=None))
        n, sides = len(self.x), fixed._sides(fixed.x, -1)
        target = fixed.x if x is None else lax.stop_gradient(x)
        if x is None:
            rank = jnp.zeros_like(self._index).at[self.sorter].set(self._index, unique_indices=True)
        else:
            rank = jnp.searchsorted(sides[0], target).astype(jnp.int32)
        start, targets = jnp.stack([rank + leave_out, n - rank]), jnp.stack([target, -target])

        def extend(count: Array, bit: Array) -> tuple[Array, None]:
            last = start + count + bit - 1
            distance = jnp.take_along_axis(sides, last, axis=1, mode="clip") - targets
            inside = (last < n) & is_inside(self.kernel, distance, fixed.bandwidth)
            return count + jnp.where(inside, bit, 0), None

        count = loops.scan(extend, jnp.zeros_like(start), _bits(n), reverse=True)[0]
        return Ranges(start.T, count.T, jnp.zeros(len(target), bool))

    def _moments(self, target: Matrix, ranges: Ranges, U: Matrix, terms: int) -> Array:
        """Return the ``(terms, 2, m, c)`` sums of U times each power of the distance."""
        sides, targets = self._sides(self.x, -1), jnp.stack([target[:, 0], -target[:, 0]])
        count, widest = ranges.length.T, 2 * lax.stop_gradient(jnp.asarray(self.bandwidth))

        def moved(moments: Array, distance: Matrix) -> Array:
            # Entries that span more than a window are never read, and must not overflow.
            near = jnp.where(jnp.abs(distance) < widest, distance, 0) * (1 / self._ruler)
            shifted = list(moments)
            for first in range(1, terms):
                for k in reversed(range(first, terms)):
                    shifted[k] = shifted[k] + near * shifted[k - 1]
            return jnp.stack(shifted)

        def level(state: tuple[Array, Array], bit: Array) -> tuple[tuple[Array, Array], None]:
            def work() -> tuple[Array, Array]:
                table, sums = state
                place = jnp.minimum(ranges.start.T + (count & (bit - 1)), len(self.x) - 1)
                place += jnp.array([[0], [len(self.x)]], place.dtype)
                entries = table.reshape(*table.shape[:2], -1)[..., place]
                part = moved(entries, sides.ravel()[place] - targets)
                later = moved(jnp.roll(table, -bit, -1), jnp.roll(sides, -bit, -1) - sides)
                return table + later, sums + jnp.where(count & bit > 0, part, 0)

            return only_if(jnp.max(count) >= bit, work, state), None

        table = jnp.pad(jnp.moveaxis(self._sides(U), 2, 0)[None], [(0, terms - 1)] + [(0, 0)] * 3)
        start = table, jnp.zeros((*table.shape[:3], len(target)), U.dtype)
        return jnp.moveaxis(loops.scan(level, start, _bits(len(self.x)))[0][1], 1, 3)

    def _mended(self, cancels: Mask, quick: Any, pairwise: Callable[[Any], Any], rows: Any) -> Any:
        """Replace the results of the windows whose moments cancel by ``pairwise(rows)``."""

        def block(part: tuple) -> Any:
            cancels, quick, rows = part
            return only_if(jnp.any(cancels), lambda: pairwise(rows), quick)

        def mend() -> Any:
            order = jnp.argsort(~cancels)
            mended = self._by_target(
                block, jax.tree.map(lambda a: a[order], (cancels, quick, rows))
            )

            def merge(old: Array, new: Array) -> Array:
                new = jnp.zeros_like(new).at[order].set(new, unique_indices=True)
                return jnp.where(jnp.expand_dims(cancels, range(1, old.ndim)), new, old)

            return jax.tree.map(merge, quick, mended)

        return only_if(jnp.any(cancels), mend, quick)


def _bits(n: int) -> Indices:
    return 1 << jnp.arange(n.bit_length(), dtype=jnp.int32)


def _polynomials(windows: Windows) -> list[Polynomial]:
    """Return the windows' orthogonal polynomials, in the distance over the ruler."""
    found: list[Polynomial] = [[], [1]]
    for alpha, beta in zip(windows.alpha, windows.beta, strict=True):
        terms = zip([0, *found[-1]], [*found[-1], 0], [*found[-2], 0, 0], strict=True)
        found.append([up - alpha * same - beta * older for up, same, older in terms])
    return found[1:]


def _product(a: Polynomial, b: Polynomial) -> Polynomial:
    pairs = [(i + j, p, q) for i, p in enumerate(a) for j, q in enumerate(b)]
    pairs = [pair for pair in pairs if not any(map(_is_zero, pair[1:]))]
    return [sum(p * q for at, p, q in pairs if at == k) for k in range(len(a) + len(b) - 1)]


def _integral(polynomial: Polynomial, moments: Any) -> Array:
    return add(c * moments[k] for k, c in enumerate(polynomial) if not _is_zero(c))


def _weighted(sums: Array, shape: Polynomial, sign: int) -> list[Array]:
    """Return the moments under a kernel; distances on the left have this ``sign``."""
    sides = [_integral(shape, sums[k:]) for k in range(len(sums) - len(shape) + 1)]
    return [right + sign**k * left for k, (right, left) in enumerate(sides)]


def _is_zero(coefficient: Scalar | int) -> bool:
    return isinstance(coefficient, int) and coefficient == 0
