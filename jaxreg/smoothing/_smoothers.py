"""The specifications that users pass: which smoother, and how its parameter is set."""

import copy
import dataclasses
import numbers
from typing import Any, ClassVar, Literal, Self, get_args

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._base import Data, Scalar, Vector, is_eager
from jaxreg._inputs import as_choice, as_count, as_setting
from jaxreg.smoothing._binned import BinnedOperator
from jaxreg.smoothing._kernels import KERNELS, KernelName
from jaxreg.smoothing._local import LocalOperator
from jaxreg.smoothing._moving import MANY_ROWS, MovingOperator
from jaxreg.smoothing._operator import Operator, base_fields, sorting_order
from jaxreg.smoothing._pspline import PSplineOperator
from jaxreg.smoothing._spline import SplineOperator

Criterion = Literal["cv", "gcv", "cp", "aic", "aicc", "reml", "ml"]
CRITERIA = get_args(Criterion)


class Smoother:
    """Base of the smoother specifications.

    They are pytrees whose leaves are a numeric parameter and explicit knots, so those can be
    traced, batched and differentiated, and a new value never recompiles.
    """

    _parameter: ClassVar[str] = "penalty"
    _criteria: ClassVar[tuple[str, ...]] = CRITERIA

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def __post_init__(self) -> None:
        if self.criterion is not None:
            self._as_criterion(self._parameter, self._value)

    def _as_criterion(self, argument: str, name: str) -> str:
        """Check a criterion; leave-one-out error has two names."""
        return "cv" if as_choice(argument, name, (*self._criteria, "loo")) == "loo" else name

    @property
    def criterion(self) -> str | None:
        """The criterion that chooses the parameter, or None if that is a number."""
        return {"loo": "cv"}.get(self._value, self._value) if isinstance(self._value, str) else None

    @property
    def _value(self) -> Any:
        return getattr(self, self._parameter)

    def _is_leaf(self, name: str) -> bool:
        return name == self._parameter and self.criterion is None

    def _flatten(self) -> tuple[list[Any], tuple]:
        fields = sorted(vars(self).items())
        leaves = {name: value for name, value in fields if self._is_leaf(name)}
        fixed = tuple(field for field in fields if field[0] not in leaves)
        return list(leaves.values()), (tuple(leaves), fixed)

    @classmethod
    def _unflatten(cls, structure: tuple, leaves: Any) -> Self:
        smoother = object.__new__(cls)
        vars(smoother).update(zip(structure[0], leaves, strict=True), **dict(structure[1]))
        return smoother

    def _with(self, **changes: Any) -> Self:
        twin = copy.copy(self)
        vars(twin).update(changes)
        return twin

    def _checked(self, dtype: Any) -> Self:
        if self.criterion is not None:
            return self
        value = as_setting(self._parameter, self._value, dtype, above=0)
        return self._with(**{self._parameter: value})

    def _at(self, parameter: Scalar) -> Self:
        """Return the specification with a number in place of any criterion."""
        return self._with(**{self._parameter: parameter})

    def _number(self) -> Scalar:
        """Return the given parameter; an invalid one, flagged elsewhere, must not stall loops."""
        return jnp.where(jnp.isnan(self._value), 1, self._value)

    def _prepare(self, x: Vector, w: Vector) -> Operator:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, eq=False)
class LocalPolynomial(Smoother):
    """A polynomial fitted around each point, with weights ``K((x - x0) / bandwidth)``.

    Args:
        bandwidth: a number in x's units, or ``"cv"`` (or ``"loo"``), ``"gcv"``, ``"cp"``,
            ``"aic"`` or ``"aicc"``. It is the Gaussian's standard deviation and the others'
            half-width.
        degree: 0 (Nadaraya-Watson) to 3.
        kernel: ``"gaussian"``, ``"uniform"``, ``"triangular"``, ``"epanechnikov"``,
            ``"biweight"`` or ``"triweight"``. The Gaussian costs O(n^2), and the others O(n log n).
        bins: for the Gaussian kernel, smooth a grid of this many points instead of the rows, in
            O(n + bins^2). The error falls as the square of the spacing over the bandwidth.

    >>> jaxreg.LocalPolynomial("cv", degree=2)
    LocalPolynomial(bandwidth='cv', degree=2, kernel='gaussian', bins=None)
    """

    _parameter = "bandwidth"
    _criteria = CRITERIA[:5]

    bandwidth: Data
    degree: int = 1
    kernel: KernelName = "gaussian"
    bins: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["degree"] = as_count("degree", self.degree, 0, 3)
        as_choice("kernel", self.kernel, tuple(KERNELS))
        if self.bins is not None:
            vars(self)["bins"] = as_count("bins", self.bins, 4)
            if self.kernel != "gaussian":
                raise ValueError("bins is for the Gaussian kernel; the others are fast without.")

    def _prepare(self, x: Vector, w: Vector) -> Operator:
        fields: dict[str, Any] = base_fields(x, w) | {"degree": self.degree, "kernel": self.kernel}
        if self.kernel != "gaussian" and len(x) > MANY_ROWS:
            return MovingOperator(**fields, sorter=sorting_order(x))
        exact = LocalOperator(**fields)
        return exact if self.bins is None else BinnedOperator.prepare(exact, self.bins)


@dataclasses.dataclass(frozen=True, eq=False)
class SmoothingSpline(Smoother):
    """The natural cubic spline that minimises ``sum(w (y - m(x))**2) + penalty * int m''**2``.

    Args:
        penalty: a positive number in x's own units, or ``"cv"``, ``"gcv"``, ``"cp"``,
            ``"aic"``, ``"aicc"``, ``"reml"`` or ``"ml"``.

    >>> jaxreg.SmoothingSpline("gcv")
    SmoothingSpline(penalty='gcv')
    """

    penalty: Data

    def _prepare(self, x: Vector, w: Vector) -> Operator:
        return SplineOperator.prepare(x, w)


@dataclasses.dataclass(frozen=True, eq=False)
class PenalizedSpline(Smoother):
    """A polynomial plus ``sum(u[k] * max(x - knots[k], 0)**degree)``, with ``penalty * u @ u``.

    Args:
        penalty: a positive number in x's own units, or any criterion of ``SmoothingSpline``.
        degree: 0 to 5.
        knots: their positions, or their number K; by default a quarter of the distinct x, and
            at most 35. Knot k, from 1, is the ``(k + 1) / (K + 2)`` quantile of the distinct x.

    >>> jaxreg.PenalizedSpline("reml", degree=1, knots=10)
    PenalizedSpline(penalty='reml', degree=1, knots=10)
    """

    penalty: Data
    degree: int = 3
    knots: Data | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["degree"] = as_count("degree", self.degree, 0, 5)
        if isinstance(self.knots, numbers.Number):
            vars(self)["knots"] = as_count("knots", self.knots, 0)

    def _is_leaf(self, name: str) -> bool:
        placed = not (self.knots is None or type(self.knots) is int)
        return placed if name == "knots" else super()._is_leaf(name)

    def _checked(self, dtype: Any) -> Self:
        checked = super()._checked(dtype)
        if not self._is_leaf("knots"):
            return checked
        knots = as_setting("knots", self.knots, dtype, ndim=1)
        if is_eager() and len(np.unique(knots)) < len(knots):
            raise ValueError("knots holds a position twice; give each once.")
        return checked._with(knots=knots)

    def _prepare(self, x: Vector, w: Vector) -> Operator:
        return PSplineOperator.prepare(x, w, self.degree, self.knots)


def as_smoother(smoother: Any, dtype: Any) -> Smoother:
    """Check a specification and convert its numbers."""
    if not isinstance(smoother, Smoother):
        raise ValueError(
            "smoother must be a LocalPolynomial, SmoothingSpline or PenalizedSpline, such as "
            f'jaxreg.SmoothingSpline("gcv"); got {smoother!r}.'
        )
    return smoother._checked(dtype)
