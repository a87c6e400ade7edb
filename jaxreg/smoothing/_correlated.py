"""Random effects that are correlated within each level, as an intercept and a slope are.

Their covariance over the error's variance is ``L L'``. Effects ``inv(L) u`` are independent, so the
model with ``Z L`` is one of known ratios (Bates, Mächler, Bolker and Walker, 2015).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._base import Matrix, Scalar, Vector, epsilon
from jaxreg._inputs import as_count
from jaxreg._numerics import divide, loops
from jaxreg.linalg.internal import invert_positive, lapack
from jaxreg.smoothing._variance_components import Products, System, henderson
from jaxreg.solvers import implicit

Groups = tuple[tuple[int, ...], ...]
_NO_SPREAD = 1e-3
"""A diagonal entry of L below this counts as a variance of 0."""


class Pattern(NamedTuple):
    """The sizes of the components, and those that are correlated."""

    sizes: tuple[int, ...]
    groups: Groups

    @property
    def free(self) -> tuple[np.ndarray, ...]:
        """The places of the entries of L that are estimated."""
        mask = np.eye(len(self.sizes), dtype=bool)
        for group in self.groups:
            mask[np.ix_(group, group)] = True
        return np.nonzero(np.tril(mask))

    def factor(self, entries: Vector) -> Matrix:
        """Return L by component."""
        return jnp.zeros((len(self.sizes),) * 2, entries.dtype).at[self.free].set(entries)

    def expand(self, factor: Matrix) -> Matrix:
        """Return L by column of Z."""
        owner = np.repeat(np.arange(len(self.sizes)), self.sizes)
        level = np.concatenate([np.arange(size) for size in self.sizes])
        return factor[owner][:, owner] * (level[:, None] == level[None])


def as_groups(correlated: Any, sizes: Sequence[int]) -> Groups:
    """Check which components are correlated."""
    if isinstance(correlated, bool):
        correlated = [range(len(sizes))] if correlated else []
    groups = tuple(
        tuple(as_count("each of correlated", j, 0, len(sizes) - 1) for j in group)
        for group in correlated
    )
    if len(set(sum(groups, ()))) < sum(map(len, groups)):
        raise ValueError("correlated names a component twice.")
    if any(len({sizes[j] for j in group}) > 1 for group in groups):
        raise ValueError(
            f"Correlated components need a column for each level; Z has {list(sizes)}."
        )
    return tuple(group for group in groups if len(group) > 1)


def rotated(system: System, loadings: Matrix) -> System:
    """Return the system of ``Z @ loadings``."""

    def rotate(products: Products) -> Products:
        size, q = len(products.gram), len(loadings)
        change = jnp.eye(size, dtype=loadings.dtype).at[:q, :q].set(loadings)
        return Products(
            change.T @ products.gram @ change, products.factor @ lax.stop_gradient(change)
        )

    return system._replace(rest=rotate(system.rest), whole=system.whole and rotate(system.whole))


def _solve(pattern: Pattern, entries: Vector, system: System) -> tuple[Matrix, Any]:
    loadings = pattern.expand(pattern.factor(entries))
    return loadings, henderson(rotated(system, loadings), jnp.ones_like(system.member[:, 0]))


def _slope(pattern: Pattern, entries: Vector, system: System) -> tuple[Vector, Scalar]:
    """Return the deviance's gradient in the entries of L, and the deviance."""
    deviance, slope = jax.value_and_grad(lambda at: _solve(pattern, at, system)[1].deviance)(
        entries
    )
    return slope, deviance


def estimate_factor(
    pattern: Pattern, system: System, max_iter: Scalar, tol: Scalar
) -> tuple[Vector, Scalar, Scalar]:
    """Return the likeliest entries of L, the Newton steps, and convergence."""
    frozen, eps = lax.stop_gradient(system), epsilon(system.df)

    def derivatives(entries: Vector) -> tuple[Vector, tuple[Vector, Scalar]]:
        found = _slope(pattern, entries, frozen)
        return found[0], found

    def advance(state: Any) -> tuple:
        trial = state.entries + state.step
        hessian, (slope, deviance) = jax.jacfwd(derivatives, has_aux=True)(trial)
        # Where the deviance is not convex, the sizes of the eigenvalues still give a descent.
        vectors = lapack.eigenvectors((hessian + hessian.T) / 2)
        values = jnp.abs(jnp.sum(vectors * (hessian @ vectors), axis=0))
        newton = -vectors @ divide(slope @ vectors, values + eps * jnp.max(values))
        size = 1 + jnp.max(jnp.abs(trial))
        newton /= jnp.maximum(jnp.max(jnp.abs(newton)) / size, 1)
        better = deviance <= state.lowest + 16 * eps * (jnp.abs(deviance) + frozen.df * size)
        done = (better & ~(jnp.max(jnp.abs(newton)) > tol * size)) | jnp.isnan(
            state.entries[0] + deviance
        )
        return state._replace(
            entries=jnp.where(better, trial, state.entries),
            lowest=jnp.where(better, deviance, state.lowest),
            step=jnp.where(better, newton, state.step / 2),
            count=state.count + 1,
            done=done,
        )

    start = jnp.asarray(np.equal(*pattern.free), tol.dtype)
    end = loops.iterate(
        lambda state: ~state.done & (state.count < max_iter),
        advance,
        entries=start,
        lowest=lax.stop_gradient(tol) * jnp.inf,
        step=0 * start,
        count=jnp.int32(0),
        done=jnp.bool_(False),
    )
    found = implicit(
        lambda at, system: _slope(pattern, at, system)[0], end.entries + end.step, system
    )
    return found, end.count, end.done


def inference(
    pattern: Pattern,
    entries: Vector,
    system: System,
    overlap: Matrix,
    transform: Matrix,
    df: Scalar,
) -> tuple[Vector, Scalar]:
    """Return Satterthwaite's degrees of freedom, and whether the covariance is identified."""

    def both(entries: Vector) -> tuple[Vector, Vector]:
        loadings, solution = _solve(pattern, entries, system)
        moved = transform @ overlap @ loadings
        variances = jnp.sum(transform**2, 1) + jnp.sum(
            (moved - moved @ solution.projected) * moved, 1
        )
        logs = jnp.log(jnp.where(variances > 0, solution.total * variances, 1))
        return logs, _slope(pattern, entries, system)[0]

    slopes, hessian = jax.jacfwd(both)(entries)
    inverse, pivots = invert_positive((hessian + hessian.T) / 2)
    # A variance of 0 leaves the entries below it free, but not the covariance itself.
    own = jnp.diagonal(pattern.factor(entries))[pattern.free[1]]
    identified = jnp.all(
        (pivots > epsilon(df) ** 0.5 * jnp.diagonal(hessian)) | (jnp.abs(own) < _NO_SPREAD)
    )
    return divide(1, divide(1, df) + jnp.sum((slopes @ inverse) * slopes, axis=1)), identified
