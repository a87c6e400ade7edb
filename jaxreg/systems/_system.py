"""A system under given errors, as uncorrelated rows ``[A z]`` or as their cross-products.

The pivoted LDL' of the covariance combines each period's equations into uncorrelated ones of
falling variance. The rows come in blocks, so that no array grows with G M.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._base import Array, Indices, Mask, Matrix, Result, Scalar, Vector, epsilon
from jaxreg._numerics import divide, safe_sqrt
from jaxreg.linalg.internal import magnitude, own_units, pivoted, triangle
from jaxreg.systems._errors import ErrorProcess, stationary_covariance
from jaxreg.systems._panel import Layout, Panel


class Rows(NamedTuple):
    """Uncorrelated rows, their standard deviations, and which are exact (those have 1)."""

    values: Array
    spread: Array
    exact: Array


class Restrictions(NamedTuple):
    """User restrictions ``rows = [A z]`` on theta, and the rounding error of each z."""

    rows: Matrix
    rounding: Vector

    def scaled(self, unit: Vector) -> "Restrictions":
        """Measure theta in ``unit``, and give each row of A length 1."""
        rows = self.rows * jnp.append(unit, 1)[None]
        size = magnitude(rows[:, :-1], axis=1)
        size = size * jnp.linalg.norm(lax.stop_gradient(rows[:, :-1]) / size[:, None], axis=1)
        size = jnp.where(size > 0, size, 1)
        return Restrictions(rows / size[:, None], self.rounding / size)


class System(Result):
    """All that one solve needs; its unknowns are ``theta / unit`` of each equation.

    Attributes:
        unit: ``(G,)`` standard deviations of the innovations, made positive.
        mix: combinations ``(G, q + 1, G)`` of the equations at each lag; with missing rows,
            one set for each period.
        whitener: ``(G, G)`` takes innovations to unit variance, with zero rows beyond ``rank``.
        order: the equations in the order of the pivots.
        head: the finished rows of the first q periods.
        dependent: ``(G,)`` marks the equations in a null direction of the covariance.
        valid: whether the covariance is symmetric and semidefinite.
        stationary: whether the first q periods have a covariance; if not they have no rows.
    """

    panel: Panel
    unit: Vector
    mix: Rows
    whitener: Matrix
    rank: Scalar
    order: Indices
    head: Rows | None
    restrictions: Restrictions | None
    dependent: Mask
    valid: Scalar
    stationary: Scalar

    @property
    def theta_unit(self) -> Vector:
        layout = self.panel.layout
        return self.unit[layout.owner[: layout.size]]

    @property
    def singular(self) -> Scalar:
        return jnp.any(self.dependent) | (self.head is not None and jnp.any(self.head.exact))


def make_system(panel: Panel, errors: ErrorProcess, restrictions: Restrictions | None) -> System:
    """Factorise the covariance of the errors."""
    layout, G = panel.layout, len(errors.sigma)
    typical = divide(panel.size, jnp.sqrt(jnp.sum(panel.w > 0).astype(panel.w.dtype)))
    unit = own_units(errors.sigma, jnp.where(typical > 0, typical, magnitude(typical)))
    eye = jnp.eye(G, dtype=unit.dtype)
    parts = pivoted(errors.sigma, unit)
    combinations = parts.decorrelate(eye)
    filters = jnp.concatenate([eye[None], -errors.ar])
    mix = Rows(jnp.einsum("ji,lik->jlk", combinations, filters), parts.spread, ~parts.kept)

    def period(seen: Mask) -> Rows:
        own = pivoted(
            jnp.where(seen[:, None] & seen[None], errors.sigma, eye * unit[None] ** 2), unit
        )
        return Rows(own.decorrelate(eye)[:, None], own.spread, ~own.kept)

    head, stationary = None, jnp.ones((), bool)
    if panel.observed is not None:
        mix = jax.vmap(period)(panel.observed)
    if panel.lags:
        covariance, stationary = stationary_covariance(errors, unit, panel.from_zero)
        start = pivoted(covariance, own_units(covariance, jnp.tile(unit, panel.lags)))
        member = layout.owner == np.arange(G)[:, None]
        raw = jnp.where(member[None] & stationary, panel.head[:, None, layout.column], 0)
        values = start.decorrelate(_fold(raw.reshape(panel.lags * G, -1), unit, layout))
        head = Rows(values, start.spread, ~start.kept & stationary)
    system = System(
        panel=panel,
        unit=unit,
        mix=mix,
        whitener=jnp.where(parts.kept[:, None], combinations / parts.spread[:, None], 0),
        rank=jnp.sum(parts.kept),
        order=parts.order,
        head=head,
        restrictions=None,
        dependent=parts.dependent(combinations),
        valid=parts.valid,
        stationary=stationary,
    )
    return system._replace(restrictions=restrictions and restrictions.scaled(system.theta_unit))


def cross_product(system: System, exact: bool) -> Matrix:
    """Return ``rows' rows`` (K + 1, K + 1) of all whitened rows, or of the exact ones alone."""
    panel, layout = system.panel, system.panel.layout
    owner, column = layout.owner, layout.column

    def precision(rows: Rows) -> Array:
        return rows.exact.astype(panel.w.dtype) if exact else rows.spread**-2

    mix = system.mix.values
    inverse = jnp.einsum(
        "...jla,...jmb->...lamb", mix * precision(system.mix)[..., None, None], mix
    )
    if panel.gram is not None:
        terms = inverse[:, owner][..., owner] * panel.gram[:, column][..., column]
        full = jnp.sum(terms, axis=(0, 2))
    else:
        data, K = panel.data[:, 0], layout.size
        own = jnp.concatenate([layout.pad(data.T[:K]), data.T[K:, None]], axis=1)
        weights = (panel.w[:, None, None] * inverse[:, 0, :, 0]).swapaxes(0, 1)
        strips = lax.map(lambda one: one[0] @ (one[1][:, owner] * data), (own, weights))
        full = jnp.concatenate([layout.unpad(strips[:, :-1]), strips[:, -1]])
    product = _fold(_fold(full, system.unit, layout).T, system.unit, layout)
    if system.head is not None:
        product += (precision(system.head)[:, None] * system.head.values).T @ system.head.values
    if exact and system.restrictions is not None:
        product += system.restrictions.rows.T @ system.restrictions.rows
    return product


def products(system: System) -> tuple[Matrix, Matrix]:
    """Return the two cross-products from which the solution's derivative follows."""
    return cross_product(system, exact=False), cross_product(system, exact=True)


def row_blocks(system: System) -> Callable[[int], tuple[int, Callable[[Scalar], Rows]]]:
    """Shrink the periods; the result maps a block height to a count and a maker of blocks."""
    panel, layout, G = system.panel, system.panel.layout, len(system.unit)
    if panel.observed is None:
        data, heights = _shrink(system)
        pairs = np.array(np.nonzero(np.arange(len(data)) < heights[:, None]))
        total = pairs.shape[1]
    else:
        data, total = panel.data, G * len(panel.w)
    lead = 0 if system.head is None else len(system.head.values)

    def rows_at(index: Indices) -> Rows:
        if panel.observed is None:
            j, t = jnp.asarray(pairs)[:, index]
            mix, periods = jax.tree.map(lambda a: a[j], system.mix), data[t]
        else:
            t, j = jnp.divmod(index, G)
            mix = jax.tree.map(lambda a: a[t, j], system.mix)
            periods = safe_sqrt(panel.w[t])[:, None, None] * data[t]
        values = jnp.sum(mix.values[..., layout.owner] * periods, axis=1)
        return Rows(_fold(values, system.unit, layout), mix.spread, mix.exact)

    def blocks(most: int) -> tuple[int, Callable[[Scalar], Rows]]:
        count = -(-(lead + total) // most)
        height = -(-(lead + total) // count)

        def block(i: Scalar) -> Rows:
            index = i * height + jnp.arange(height) - lead
            rows = rows_at(jnp.clip(index, 0, total - 1))
            if system.head is not None:
                first = jax.tree.map(lambda a: a[jnp.minimum(index + lead, lead - 1)], system.head)
                rows = jax.tree.map(lambda a, b: jnp.where(_down(index < 0, a), a, b), first, rows)
            return rows._replace(values=jnp.where((index < total)[:, None], rows.values, 0))

        return count, block

    return blocks


def exact_slack(system: System, theta: Vector, tolerance: float) -> Scalar:
    """Return the norm by which the exact rows may miss without being inconsistent.

    Each may hide a standard deviation of ``tolerance``, and the data carry rounding error.
    """
    count = (jnp.sum(system.panel.w > 0) + system.panel.lags) * len(system.unit)
    hidden = tolerance * (jnp.sqrt(count.astype(theta.dtype)) + jnp.linalg.norm(theta))
    return 2 * hidden + 64 * epsilon(theta) * jnp.sum(system.panel.size / system.unit)


def _shrink(system: System) -> tuple[Array, np.ndarray]:
    """Return few (m, q + 1, K + G) periods, and how many of them each combination reaches."""
    layout, short = system.panel.layout, system.panel.shortened()
    if system.panel.lags:
        return short[..., layout.column], np.full(len(system.unit), len(short))
    # Combination j holds only the first j + 1 pivots. With the columns in that order, its rows
    # end where their triangle does, which halves the work.
    order = jnp.argsort(jnp.argsort(system.order)[layout.owner], stable=True)
    data = triangle(short[:, 0, jnp.asarray(layout.column)[order]])[:, None, jnp.argsort(order)]
    return data, np.cumsum(np.sort(layout.widths)[::-1] + 1)


def _fold(columns: Matrix, unit: Vector, layout: Layout) -> Matrix:
    """Turn K + G columns into ``[A z]``: scale the unknowns' and add up the responses'."""
    K = layout.size
    scaled = columns[:, :K] * unit[None, layout.owner[:K]]
    return jnp.concatenate([scaled, jnp.sum(columns[:, K:], axis=1, keepdims=True)], axis=1)


def _down(mask: Mask, like: Array) -> Array:
    return jnp.expand_dims(mask, range(1, like.ndim))
