"""Three-stage least squares (Zellner and Theil, 1962), as a change in a system's data.

It is generalised least squares on the equations' projections on the instruments. Only the
residuals, and so the estimate of sigma, come from the equations themselves.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Data, Matrix, Scalar, Status, Vector, epsilon, flag
from jaxreg._inputs import as_rows, clean
from jaxreg._numerics.branching import only_if
from jaxreg.linalg.internal import least_squares, orthonormalize, refactorized
from jaxreg.systems._inputs import Equations
from jaxreg.systems._panel import Layout, Separate, fit_separately


def with_instruments(data: Equations, instruments: Data, layout: Layout, lags: int) -> Equations:
    """Check the instruments, and add them to the data."""
    if lags or data.observed is not None:
        raise ValueError(
            "instruments need independent periods that have every equation; leave out errors "
            "and observed, and give incomplete periods weight 0."
        )
    (_, Z), _ = as_rows(data.weights, Y=(data.Y, 2), instruments=(instruments, 2))
    if (count := Z.shape[1] + any(layout.intercepts)) < max(layout.widths):
        raise ValueError(
            f"An equation has {max(layout.widths)} coefficients, but there are only {count} "
            "instruments. List every exogenous variable of the system, the regressors among them."
        )
    return data._replace(instruments=jnp.asarray(Z, data.Y.dtype))


def fit_instrumented(
    stack: Array, Y: Matrix, w: Vector, instruments: Matrix, layout: Layout
) -> tuple[Separate, Scalar, Scalar]:
    """Fit each equation by two-stage least squares.

    Also tell whether one is not identified, and give the status of the instruments' values.
    """
    (Z,), _, status = clean(w, instruments)
    basis, intercept = orthonormalize(Z, w, any(layout.intercepts)), all(layout.intercepts)

    def unexplained(columns: Matrix) -> Matrix:
        return jax.vmap(lambda one: least_squares(basis, Z, one, w)[1], 1, 1)(columns)

    V, E = jax.vmap(unexplained)(stack), unexplained(Y)
    fits = fit_separately(stack - V, Y - E, w, None, layout)

    # Each column of the panel gets back the part that the projection took from it.
    first, blocks, slopes = int(intercept), fits.transform, layout.pad(fits.coef)
    of_bases = jnp.concatenate(
        [V[s] @ blocks[i, first:, : layout.widths[i]] for s, i in enumerate(layout.firsts)], axis=1
    )
    of_errors = [E[:, i] - V[s] @ slopes[i, first:] for i, s in enumerate(layout.sources)]
    structural = fits.columns + jnp.column_stack([of_bases, *of_errors])

    def fewer_columns() -> Scalar:
        designs, fixed = lax.stop_gradient((stack, w))
        ranks = lax.map(lambda X: ~refactorized(X, fixed, intercept).aliased, designs)
        return jnp.any(fits.aliased & layout.unpad(ranks[jnp.array(layout.sources)]))

    # A projection may also be rounding noise, beside which the regressor itself is vast.
    unidentified = jnp.any(w @ of_bases**2 > epsilon(w) ** (-4 / 3))
    unidentified |= only_if(jnp.any(fits.aliased), fewer_columns, jnp.bool_(False))
    ill = flag((basis.status & Status.ILL_CONDITIONED.value) != 0, Status.ILL_CONDITIONED)
    return fits._replace(structural=structural, status=fits.status | ill), unidentified, status
