"""Products with a design that is far larger than a CPU's cache.

Fresh memory costs more there than arithmetic does. So these functions read the regressors as they
were passed, and clean and centre one block of rows at a time. They have no derivative.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxreg._base import Matrix, Vector
from jaxreg._inputs import with_intercept
from jaxreg._numerics import divide
from jaxreg._numerics.blocks import over_blocks
from jaxreg._runtime.platform import on_cpu
from jaxreg.linalg._panels import lower_gram, symmetric

LARGE = 2**20
"""The entries of a design above which blocks pay."""
_BLOCK_ENTRIES, _BLOCK_ROWS = 2**18, 512
_SAMPLE_ROWS = 2048


def is_tall(X: Matrix) -> bool:
    """Tell whether to work on these regressors in blocks."""
    return on_cpu() and X.size > LARGE and len(X) >= 4 * X.shape[1]


class Tall(NamedTuple):
    """The design of regressors ``X``, less ``center``; what is not finite counts as 0."""

    X: Matrix
    center: Vector
    intercept: bool

    @classmethod
    def centered(cls, X: Matrix, w: Vector, intercept: bool) -> "Tall":
        """Return the design; with an intercept, about the weighted mean of a sample of rows."""
        raw = cls(X, jnp.zeros_like(X[0]), intercept=False)
        if not intercept:
            return raw
        # Measured from one of its own entries, a constant column is exactly 0.
        origin, stride = raw.rows(X[jnp.argmax(w)][None])[0], max(len(X) // _SAMPLE_ROWS, 1)
        sample, w = cls(X, origin, intercept=False).rows(X[::stride]), w[::stride]
        return cls(X, origin + divide(w @ sample, jnp.sum(w)), intercept=True)

    def rows(self, X: Matrix) -> Matrix:
        """Return the design at some rows of ``X``."""
        return with_intercept(jnp.where(jnp.isfinite(X), X, 0) - self.center[None], self.intercept)

    def map(self, fn: Callable[..., tuple[Any, Any]], *vectors: Vector) -> tuple[Any, Any]:
        """Do as ``over_blocks``, with ``fn(block of the design, blocks of the vectors)``."""
        most = max(_BLOCK_ENTRIES // self.X.shape[1], _BLOCK_ROWS)
        return over_blocks(lambda b: fn(self.rows(b[0]), *b[1:]), (self.X, *vectors), most)

    def times(self, coef: Vector) -> tuple[Vector, Vector]:
        """Return the product with ``coef``, and the sum of the sizes of its terms."""
        return self.map(lambda block: ((block @ coef, jnp.abs(block) @ jnp.abs(coef)), None))[0]

    def gram(self, w: Vector) -> Matrix:
        """Return the weighted Gram matrix of the design."""
        return symmetric(self.map(lambda block, w: (None, lower_gram(block, w)), w)[1])

    def gram_of_product(self, w: Vector, t: Matrix) -> Matrix:
        """Do the same for its product with ``t``; without panels, as not every fit needs it."""

        def part(block: Matrix, w: Vector) -> tuple[None, Matrix]:
            block = block @ t
            return None, block.T @ (w[:, None] * block)

        return self.map(part, w)[1]
