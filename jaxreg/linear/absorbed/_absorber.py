"""The projection on the dummies of any number of factors, without those dummies.

The largest factor is centred out by sums over its levels. That leaves normal equations S for the
levels of the others. While those are few, S comes from the table of each pair of levels' weight,
and is inverted; beyond that it is solved by passes over the rows.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._base import (
    Array,
    Clusters,
    Indices,
    Mask,
    Matrix,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
)
from jaxreg._numerics import by_row, divide, safe_sqrt
from jaxreg._numerics.blocks import over_blocks
from jaxreg._numerics.branching import only_if
from jaxreg._numerics.sums import add
from jaxreg.linalg.internal import inverse_factor, invert_positive, own_units, pivoted
from jaxreg.linear.absorbed._conjugate import solve_semidefinite
from jaxreg.linear.absorbed._factors import Factors
from jaxreg.linear.absorbed._graph import Components

MOST_LEVELS, MOST_CELLS = 2**11, 2**25
"""The limits of a table: the levels of all factors but the largest, and those times its own."""
_SMALL = 64
"""Up to this many levels, a table always pays and needs no LAPACK."""
_BLOCK_ENTRIES = 2**18
"""Fresh memory costs more than arithmetic, so large arrays are read in blocks."""
_PRODUCTS_PER_ROW = 4096
"""What the iterations cost, in the multiplications of a matrix product."""


def has_table(factors: Factors) -> bool:
    """Tell whether exact leverages are within the limits."""
    largest = max(factors.counts)
    rest = sum(factors.counts) - largest
    return rest <= MOST_LEVELS and largest * rest <= MOST_CELLS


def require_table(factors: Factors, what: str, cure: str) -> None:
    """Refuse what needs exact leverages beyond the limits."""
    if not has_table(factors):
        raise ValueError(
            f"{what} needs exact leverages, which are too costly for factors of "
            f"{' and '.join(f'{count:,}' for count in factors.counts)} levels. The limit is "
            f"{MOST_LEVELS:,} levels beside the largest factor's, and {MOST_CELLS:,} for the "
            f"product of the two numbers; traced labels count as a level a row. {cure}"
        )


def column_squares(X: Matrix, w: Vector, center: Vector | None = None) -> Vector:
    """Return each column's weighted sum of squares, with no derivative and no copy of X."""
    X, w, center = lax.stop_gradient((X, w, center))

    def of_block(block: tuple[Matrix, Vector]) -> tuple[None, Vector]:
        rows = block[0] if center is None else block[0] - center[None]
        return None, block[1] @ jnp.where((block[1] > 0)[:, None], rows, 0) ** 2

    return over_blocks(of_block, (X, w), _block_rows(X))[1]


def _block_rows(values: Matrix) -> int:
    return max(_BLOCK_ENTRIES // values.shape[1], 1)


class Table(NamedTuple):
    """The inverted normal equations.

    Attributes:
        shares: ``(G, L)`` the part of each of the largest factor's levels in each other level.
        inverse: ``(L, L)`` that of S, with 0 for the redundant levels.
    """

    shares: Matrix
    inverse: Matrix


class Absorber(NamedTuple):
    """The factors under one set of weights. Make it inside a kernel, by ``of``.

    Attributes:
        factors: in the caller's order, as are all lists of effects.
        largest: the place of the one that is centred out.
        masses: the weight of each factor's levels.
        components: those of the largest factor with each other one.
        known: ``(n,)`` marks the rows that it ``determines``, as it does all of positive weight.
        rank: the number of absorbed parameters, the constant included.
    """

    factors: list[Clusters]
    largest: int
    w: Vector
    masses: list[Vector]
    components: list[Components]
    table: Table | None
    known: Mask
    rank: Scalar
    status: Scalar

    @classmethod
    def of(cls, factors: Factors, w: Vector, *, leverages: bool = False) -> "Absorber":
        """Prepare for clean weights; ``leverages`` allows ``variances``, given ``has_table``."""
        parts, used, largest = factors.split(), w > 0, factors.largest
        first, others = parts[largest], parts[:largest] + parts[largest + 1 :]
        components = [Components.of(first, other, used) for other in others]
        masses = [part.totals(w) for part in parts]
        rank = jnp.sum(masses[largest] > 0, dtype=jnp.int32)
        status = flag(factors.invalid(w), Status.INVALID_INPUT)
        self = cls(parts, largest, w, masses, components, None, used, rank, status)
        self = self._with_others(has_table(factors), leverages) if others else self
        known = self._linked(parts) & jnp.all(factors.codes >= 0, axis=1)
        if len(others) > 1:
            known = only_if(jnp.any(known & ~used), lambda: known & self._tried(parts), known)
        return self._replace(known=known | used)

    def within(self, values: Array) -> Array:
        """Return the residuals of finite ``(n,)`` or ``(n, m)`` values on the dummies.

        They are 0 in the rows that are not ``known``, whose weights then have no derivative.
        """
        return jnp.where(by_row(self.known, values), self.split(values)[0], 0)

    def split(self, values: Array) -> tuple[Array, list[Array]]:
        """Return those residuals, and one solution for the effects of each factor's levels."""
        columns, codes = values.reshape(len(values), -1), [one.codes for one in self.factors]
        effects = self._solve(self._sums(columns))
        # A second round makes the error proportional to the residuals instead of to the values.
        more = self._solve(self._sums(columns, effects))

        def residuals(block: tuple) -> tuple[Matrix, None]:
            return self._less(self._less(block[0], effects, block[1]), more, block[1]), None

        left = over_blocks(residuals, (columns, codes), _block_rows(columns))[0]
        both = [(a + b).reshape(-1, *values.shape[1:]) for a, b in zip(effects, more, strict=True)]
        return left.reshape(values.shape), both

    def at_rows(self, effects: list[Array], rows: list[Clusters] | None = None) -> Array:
        """Add up the effects of each row's levels; ``rows`` has those of new rows."""
        return add(one[part.codes] for one, part in zip(effects, rows or self.factors, strict=True))

    def regressors(self, X: Matrix) -> Matrix:
        """Return ``within(X)``, with exact zeros for a column that the effects explain."""
        return self.without_noise(X, self.within(X))

    def without_noise(self, X: Matrix, within: Matrix) -> Matrix:
        """Do the same, given ``within(X)``."""
        return jnp.where((column_squares(within, self.w) > self.noise(X))[None], within, 0)

    def noise(self, X: Matrix) -> Vector:
        """Return the sum of squares below which a fit with dummies takes a column for aliased."""
        w, eps = self.w, epsilon(X)
        mean = divide(w @ X, jnp.sum(w))
        return eps ** (4 / 3) * column_squares(X, w, mean) + (8 * eps * mean) ** 2 * jnp.sum(w)

    def unconverged(self, values: Array, within: Array) -> Scalar:
        """Return ``NOT_CONVERGED`` if iterations left the residuals unbalanced in some level."""
        if self.table is not None or not self.components:
            return jnp.int32(0)
        values, within = (one.reshape(len(one), -1) for one in (values, within))
        sums = self._totals(self.w[:, None] * within) * self._scales()
        wrong = jnp.sum(sums**2, axis=0) > self.noise(values)
        return flag(jnp.any(wrong), Status.NOT_CONVERGED)

    def determines(self, new: Factors) -> Mask:
        """Mark the new rows whose sum of effects is the same in every solution."""
        rows = new.split()
        known = self._linked(rows) & jnp.all(new.codes >= 0, axis=1)
        return known & self._tried(rows) if len(rows) > 2 else known

    def arbitrary(self) -> tuple[list[Matrix], Matrix]:
        """Return two fixed sets of effects that obey no linear relation, and their sums by row."""
        rng = np.random.default_rng(0)
        drawn = [jnp.asarray(rng.normal(size=(one.count, 2)), self.w.dtype) for one in self.factors]
        return drawn, self.at_rows(drawn)

    def variances(self, new: Factors | None = None) -> Vector:
        """Return that of each row's sum of effects, for unit errors; times w it is the leverage."""
        rows = self.factors if new is None else new.split()
        first, own = rows[self.largest].codes, divide(1, self.masses[self.largest])
        if not self.components:
            return own[first]
        assert self.table is not None
        shares, inverse = self.table
        pulled, places = shares @ inverse, self._places(rows)
        pairs = add(inverse[a, b] for a in places for b in places)
        own += jnp.sum(pulled * shares, axis=1)
        return own[first] + pairs - 2 * add(pulled[first, a] for a in places)

    def _linked(self, rows: list[Clusters]) -> Mask:
        """Mark the rows whose levels occur and are connected, which for two factors is enough."""
        first = rows[self.largest].codes
        known = (self.masses[self.largest] > 0)[first]
        for other, sets in zip(self._others(rows), self.components, strict=True):
            known &= sets.first[first] == sets.second[other.codes]
        return known

    def _tried(self, rows: list[Clusters]) -> Mask:
        """Mark the rows at which a fit to arbitrary effects gives their sum back."""
        drawn, sums = self.arbitrary()
        found = lax.stop_gradient(self.split(sums)[1])
        missed = self.at_rows([a - b for a, b in zip(drawn, found, strict=True)], rows)
        return jnp.all(jnp.abs(missed) < epsilon(self.w) ** 0.4, axis=1)

    def _less(self, values: Matrix, effects: list[Matrix], codes: list[Indices]) -> Matrix:
        """Take off the effects in turn; in their sum, the constant would round the others."""
        for j in self.largest, *self._others(list(range(len(effects)))):
            values -= effects[j][codes[j]]
        return values

    def _sums(self, values: Matrix, effects: list[Matrix] | None = None) -> list[Matrix]:
        """Return the weighted sums in each factor's levels of the values, less any effects."""
        counts = [one.count for one in self.factors]

        def of_block(block: tuple) -> tuple[None, list[Matrix]]:
            values, w, codes = block
            weighted = w[:, None] * (self._less(values, effects, codes) if effects else values)
            return None, list(map(jax.ops.segment_sum, [weighted] * len(codes), codes, counts))

        rows = values, self.w, [one.codes for one in self.factors]
        return over_blocks(of_block, rows, max(_block_rows(values), 2 * sum(counts)))[1]

    def _others(self, parts: list) -> list:
        return parts[: self.largest] + parts[self.largest + 1 :]

    def _starts(self) -> list[int]:
        """Return where the levels of each other factor start among those of all, and their end."""
        return np.cumsum([0, *(other.count for other in self._others(self.factors))]).tolist()

    def _places(self, rows: list[Clusters]) -> list[Array]:
        others = zip(self._others(rows), self._starts(), strict=False)
        return [other.codes + start for other, start in others]

    def _totals(self, values: Matrix) -> Matrix:
        return jnp.concatenate([other.totals(values) for other in self._others(self.factors)])

    def _means(self, weighted: Matrix) -> Matrix:
        sums = self.factors[self.largest].totals(weighted)
        return divide(sums, self.masses[self.largest][:, None])

    def _scales(self) -> Matrix:
        masses = lax.stop_gradient(jnp.concatenate(self._others(self.masses)))
        return divide(1, safe_sqrt(masses))[:, None]

    def _solve(self, sums: list[Matrix]) -> list[Matrix]:
        w, first = self.w[:, None], self.factors[self.largest].codes
        means = divide(sums[self.largest], self.masses[self.largest][:, None])
        if not self.components:
            return [means]
        right = jnp.concatenate(self._others(sums))
        if self.table is not None:
            rest = self.table.inverse @ (right - self.table.shares.T @ sums[self.largest])
            means -= self.table.shares @ rest
        else:
            scales, places = self._scales(), self._places(self.factors)

            def times(x: Matrix) -> Matrix:
                rows = add((scales * x)[a] for a in places)
                return scales * self._totals(w * (rows - self._means(w * rows)[first]))

            right -= self._totals(w * means[first])
            rest = scales * solve_semidefinite(times, scales * right)
            means -= self._means(w * add(rest[a] for a in places))
        effects = jnp.split(rest, self._starts()[1:-1])
        return [*effects[: self.largest], means, *effects[self.largest :]]

    def _equations(self, w: Vector) -> tuple[Matrix, Matrix]:
        """Return the table's ``shares`` and S."""
        first, places, starts = (
            self.factors[self.largest],
            self._places(self.factors),
            self._starts(),
        )
        L = starts[-1]

        def crossed(count: int, pairs: list[tuple[Array, Array]]) -> Matrix:
            def enter(cells: Vector, pair: tuple[Array, Array]) -> Vector:
                return cells.at[pair[0] * L + pair[1]].add(w)

            return functools.reduce(enter, pairs, jnp.zeros(count * L, w.dtype)).reshape(count, L)

        cells = crossed(first.count, [(first.codes, a) for a in places])
        shares = divide(cells, jnp.sum(cells[:, : starts[1]], axis=1, keepdims=True))
        between = crossed(L, [(a, b) for j, a in enumerate(places) for b in places[:j]])
        S = jnp.where(jnp.eye(L, dtype=bool), 0, between + between.T - shares.T @ cells)
        # Each factor's own block has rows that add up to 0, which gives the diagonal with no
        # cancellation.
        owner = jnp.searchsorted(
            jnp.array(starts), jnp.arange(L), side="right", method="compare_all"
        )
        return shares, S - jnp.diag(jnp.sum(S, axis=1, where=owner[:, None] == owner[None]))

    def _with_others(self, may_tabulate: bool, leverages: bool) -> "Absorber":
        """Count the other factors' free levels, and invert their equations if that pays."""
        others, masses = self._others(self.factors), lax.stop_gradient(self._others(self.masses))
        free = [~sets.spare(mass) for sets, mass in zip(self.components, masses, strict=True)]
        G, L = self.factors[self.largest].count, self._starts()[-1]
        pays = L <= _SMALL or (G + L) * L * L <= _PRODUCTS_PER_ROW * len(self.w)
        # Only a table shows every redundancy among three or more factors.
        if may_tabulate and (pays or leverages or len(others) > 1):
            return self._with_table(jnp.concatenate(free))
        rank, used = self.rank, self.w > 0
        for j, (other, mass) in enumerate(zip(others, masses, strict=True)):
            more = [~Components.of(earlier, other, used).spare(mass) for earlier in others[:j]]
            rank += jnp.min(jnp.sum(jnp.stack([free[j], *more]), axis=1, dtype=jnp.int32))
        return self._replace(rank=rank)

    def _with_table(self, free: Mask) -> "Absorber":
        identity, large = jnp.eye(len(free), dtype=self.w.dtype), len(free) > _SMALL
        if len(self.components) > 1:
            counted = self._equations((self.w > 0).astype(self.w.dtype))[1]
            counted = jnp.where(free[:, None] & free[None], counted, identity)
            tolerance = max(epsilon(counted) ** (2 / 3), 4 * len(free) * epsilon(counted))
            parts = pivoted(counted, own_units(counted), tolerance, try_unpivoted=large)
            free &= jnp.zeros_like(free).at[parts.order].set(parts.kept)
            sound = parts.valid
        else:
            sound = jnp.bool_(True)
        (shares, S), both = self._equations(self.w), free[:, None] & free[None]
        S = jnp.where(both, S, identity)
        if large:
            root = inverse_factor(lax.stop_gradient(S))
            inverse = root.T @ root
            # The Newton step also carries the derivative.
            inverse += inverse @ (identity - S @ inverse)
        else:
            inverse = invert_positive(S)[0]
        inflation = jnp.diagonal(inverse) * jnp.diagonal(S)
        sound &= jnp.all((inflation > 0) & (inflation < 0.01 / epsilon(S)))
        return self._replace(
            table=Table(shares, jnp.where(both, inverse, 0)),
            rank=self.rank + jnp.sum(free, dtype=jnp.int32),
            status=self.status | flag(~sound, Status.ILL_CONDITIONED),
        )
