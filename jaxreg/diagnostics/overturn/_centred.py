"""Least squares with absorbed effects on any subset of the rows.

The largest factor is centred out anew on each subset, and the others have dummies.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp

from jaxreg._base import Clusters, Mask, Matrix, Scalar, Vector
from jaxreg._numerics import divide, safe_sqrt
from jaxreg.diagnostics.overturn._goal import Goal
from jaxreg.diagnostics.overturn._subset import Design, Subset, axes_of
from jaxreg.linear import AbsorbedFit, OLSFit
from jaxreg.linear.internal import Absorber, Factors, expanded, is_expandable, with_dummies

_BY_ROWS = "classical", "HC0", "HC1", "HC2", "HC3"


class Levels(NamedTuple):
    """Each level's ``(G,)`` weight and ``(G, p)`` weighted sum of the basis, in the kept rows."""

    mass: Vector
    sums: Matrix


class CentredDesign(Design):
    """A design whose basis is centred within the levels of one ``absorbed`` factor; X is not."""

    absorbed: Factors

    @classmethod
    def of(cls, fit: AbsorbedFit, column: Scalar, inference: bool) -> Self:  # type: ignore[override]
        slopes, largest = fit.slopes(), (fit.factors().largest,)
        factor, root = expanded(slopes, largest).basis, safe_sqrt(slopes.w)
        return cls(
            factor=factor,
            X=with_dummies(slopes, largest),
            y=slopes.y,
            axes=axes_of(factor),
            root=root,
            e=root * slopes.e,
            used=slopes.w > 0,
            column=column + len(factor.t) - len(fit.coef),
            estimate=fit.coef[column],
            df=fit.df_resid.astype(root.dtype),
            cov_type=fit.cov_type if inference else None,
            absorbed=fit.factors().only(largest),
        )

    @property
    def levels(self) -> Clusters:
        """Each row's level."""
        return self.absorbed.split()[0]

    def refitted(self, kept: Mask) -> Self:
        absorber = Absorber.of(self.absorbed, kept * self.root**2)
        within = self._replace(X=absorber.regressors(self.X), y=absorber.within(self.y))
        rest = Design.refitted(within, kept)
        return rest._replace(X=self.X, y=self.y, df=rest.df - absorber.rank.astype(rest.df.dtype))  # type: ignore[return-value]

    def heavy_rows(self) -> Mask:
        return super().heavy_rows() & (self.levels.sizes(self.root) > 1)[self.levels.codes]

    def whole(self) -> Subset:
        mass = self.levels.totals(self.root**2)
        sums = jnp.zeros((len(mass), self.basis.shape[1]), mass.dtype)
        return self._with_levels(super().whole(), Levels(mass, sums))

    def fit(self, kept: Mask) -> tuple[Subset, Scalar]:
        groups, root = self.levels, kept * self.root
        mass, sums = groups.totals(root**2), groups.totals((root**2)[:, None] * self.basis)
        u = self.basis - divide(sums, mass[:, None])[groups.codes]
        e = self.e - self.root * divide(groups.totals(root * self.e), mass)[groups.codes]
        fit, clear = Design.fit(self._replace(factor=self.factor._replace(u=u), e=e), kept)
        fit = fit._replace(df=fit.df - jnp.sum(mass > 0, dtype=mass.dtype))
        return self._with_levels(fit, Levels(mass, sums)), clear

    def moved(self, fit: Subset, row: Scalar, leaving: Scalar) -> tuple[Vector, Vector, Levels]:
        (mass, sums), codes = fit.levels, self.levels.codes
        level, root, u = codes[row], self.root[row], self.basis[row]
        direction = fit.inverse @ (root * (u - divide(sums[level], mass[level])))
        own = jnp.where(jnp.arange(len(mass), dtype=jnp.int32) == level, root, 0)
        overlap = self.basis @ direction + divide(own - sums @ direction, mass)[codes]
        lost = leaving * root * own
        levels = Levels(mass - lost, sums - lost[:, None] * u[None])
        return direction, jnp.where(mass[codes] > 0, self.root * overlap, 0), levels

    def _with_levels(self, fit: Subset, levels: Levels) -> Subset:
        """Add the levels' leverage; -1 bars the return of a row whose level has left."""
        mass = levels.mass[self.levels.codes]
        h = jnp.where(mass > 0, fit.h + divide(self.root**2, mass), -1)
        return fit._replace(h=h, levels=levels)


def has_design(fit: Any, goal: Goal | None = None) -> bool:
    """Tell whether a fit is least squares, and any test rests on a sum over single rows."""
    absorbed = isinstance(fit, AbsorbedFit) and is_expandable(fit.factors(), len(fit.coef))
    if not (absorbed or isinstance(fit, OLSFit)):
        return False
    return goal is None or goal.change == "sign" or fit.cov_type in _BY_ROWS


def design_of(fit: Any, column: Scalar, *, inference: bool) -> Design:
    """Restate a fit that ``has_design``."""
    return (CentredDesign if isinstance(fit, AbsorbedFit) else Design).of(
        fit, column, inference=inference
    )
