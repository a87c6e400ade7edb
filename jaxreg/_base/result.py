"""Results: frozen dataclasses that are pytrees."""

import copy
import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._base.pytrees import register
from jaxreg._base.scope import scoped
from jaxreg._base.status import ADVICE, FATAL, Status, flag, has
from jaxreg._base.types import Array

R = TypeVar("R", bound="Result")
T = TypeVar("T")


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """Names from a data frame or formula.

    They ride beside a result's pytree, not in it, so that new names never recompile.
    JAX transforms therefore return results without them.

    Attributes:
        columns: names of the columns of ``X``, without the intercept.
        rows: a label for each row.
        response: the name of ``y``.
        dropped: how many rows were left out for missing values.
        encode: turns a new frame into what ``predict`` takes.
        terms: the names of the columns of each term of the formula.
        column: returns any column of the fitted frame by its name.
        coefficients: the names of a fit's coefficients, in a result that is derived from it.
        factors: the variables that each of the ``terms`` multiplies.
        absorbed: the levels of each absorbed factor, by its name.
        clustered_by: the names of the clusters of the covariance.
    """

    columns: Sequence[str] | None = None
    rows: Sequence[Any] | None = None
    response: str | None = None
    dropped: int = 0
    encode: Callable[[Any], Any] | None = None
    terms: Mapping[str, Sequence[str]] | None = None
    column: Callable[[str], Any] | None = None
    coefficients: Sequence[str] | None = None
    factors: Mapping[str, frozenset[str]] | None = None
    absorbed: Mapping[str, Sequence[Any] | None] | None = None
    clustered_by: tuple[str, ...] = ()


def static(**options: Any) -> Any:
    """Declare a hashable field that is part of a result's structure, not an array.

    >>> class Named(jaxreg.extend.Result):
    ...     kind: str = jaxreg.extend.static(default="plain")
    >>> jax.tree.leaves(Named())
    []
    """
    return dataclasses.field(metadata={"static": True}, **options)


def per_row(*, shown: bool = True, by_response: bool = False, **options: Any) -> Any:
    """Declare a field whose first axis is the rows; ``to_frame`` has it if it is ``shown``.

    A second axis goes by coefficient or regressor, or else ``by_response``.

    >>> class Scores(jaxreg.extend.Result):
    ...     score: jax.Array = jaxreg.extend.per_row()
    >>> Scores(score=np.arange(3.0)).to_frame().shape
    (3, 1)
    """
    metadata = {"per_row": True, "shown": shown, "by_response": by_response}
    return dataclasses.field(metadata=metadata, **options)


def per_coef(**options: Any) -> Any:
    """Declare a field with an entry for each coefficient, for ``summary`` and ``coef_frame``.

    >>> class OddsFit(jaxreg.extend.InferenceFit):
    ...     odds_ratio: jax.Array = jaxreg.extend.per_coef()
    """
    return dataclasses.field(metadata={"per_coef": True}, **options)


@dataclass_transform(
    frozen_default=True, kw_only_default=True, field_specifiers=(static, per_row, per_coef)
)
class Result:
    """Base of every result; each subclass becomes a frozen dataclass and a pytree.

    Fields whose names start with ``_`` are private: no table shows them. Properties and public
    methods run with products at highest precision.

    >>> class Range(jaxreg.extend.Result):
    ...     low: float
    ...     high: float
    >>> jax.tree.map(lambda a: 2 * a, Range(low=1.0, high=2.0))
    Range(low=2.0, high=4.0)
    """

    labels: ClassVar[Labels] = Labels()
    shown_fields: ClassVar[tuple[str, ...]] = ()
    """Fields that ``repr`` prints; by default the first four."""
    input_fields: ClassVar[tuple[str, ...]] = ("X", "Z", "x", "y", "weights")
    """Fields that hold the caller's own data, which ``nan_if_failed`` leaves alone."""
    paddable: ClassVar[bool] = True
    """Whether every array that goes by row is marked ``per_row``, the private ones too."""
    absent_value: ClassVar[float] = 0
    """What stands for an absent row in the ``per_row`` fields that hold floats."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)(cls)
        register(cls)
        for name, member in list(vars(cls).items()):
            if isinstance(member, property) and member.fget:
                setattr(cls, name, property(scoped(member.fget)))
            elif inspect.isfunction(member) and not name.startswith("_"):
                setattr(cls, name, scoped(member))

    def summary(self) -> Any:
        """Return a table of the result, which prints as text and shows as HTML in a notebook."""
        return presenter().summary_of(self)

    def to_frame(self, backend: str = "pandas") -> Any:
        """Return the per-row fields as a ``"pandas"`` or ``"polars"`` data frame."""
        return presenter().to_frame(self, backend=backend)

    def _repr_html_(self) -> str | None:
        return presenter().to_html(self)

    def explain(self, flag: Status) -> str | None:
        """Say why ``flag`` is set in a concrete result, if more is known than the usual advice."""
        return None

    def _replace(self, **changes: Any) -> Self:
        """Return a copy with other fields, as a named tuple does."""
        changed = dataclasses.replace(self, **changes)  # type: ignore[type-var]
        return with_labels(changed, self.labels)

    def __repr__(self) -> str:
        public = [name for name in field_names(self) if not name.startswith("_")]
        names = list(self.shown_fields or public[:4])
        if "status" in public and "status" not in names:
            names.append("status")
        parts = [f"{name}={_brief(name, getattr(self, name))}" for name in names]
        if set(public) - set(names):
            parts.append("...")
        return f"{type(self).__name__}({', '.join(parts)})"


def with_labels(result: R, labels: Labels) -> R:
    """Return a copy that has these labels."""
    twin = copy.copy(result)
    object.__setattr__(twin, "labels", labels)
    return twin


def field_names(result: Any) -> list[str]:
    """List the fields, the private ones too."""
    return [field.name for field in dataclasses.fields(result)]


def marked_fields(result: Any, kind: str) -> dict[str, Any]:
    """Return the metadata, by name, of the ``"per_row"`` or ``"per_coef"`` fields."""
    fields = dataclasses.fields(result)
    return {field.name: field.metadata for field in fields if field.metadata.get(kind)}


def name_rows(result: Result, mask: Array) -> list[Any]:
    """List the rows of a concrete mask by their labels, or else their numbers."""
    rows, labels = np.flatnonzero(mask), result.labels.rows
    return (rows if labels is None else np.asarray(labels)[rows]).tolist()


def reasons(result: Result, flags: Status) -> list[str]:
    """Return a sentence on each of ``flags``."""
    return [f"{flag.name}: {result.explain(flag) or ADVICE[flag]}." for flag in flags]


_presenters: list[Callable[[], Any]] = []


def present_with(load: Callable[[], Any]) -> None:
    """Say how to load what turns results into tables and frames, which lies in a higher layer."""
    _presenters[:] = [load]


def presenter() -> Any:
    """Return what turns results into tables and frames."""
    return _presenters[0]()


def _brief(name: str, value: Any) -> str:
    if isinstance(value, dict):
        return f"{{{len(value)} entries}}"
    if isinstance(value, tuple):
        return f"({len(value)} entries)"
    if not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    if isinstance(value, jax.core.Tracer) or value.ndim > 1 or value.size > 6:
        return f"{value.dtype}{list(value.shape)}"
    if name == "status" and value.ndim == 0:
        return str(Status(int(value)).name)
    return np.array2string(np.asarray(value), formatter={"float_kind": "{:.4g}".format})


def one_response(result: Any, name: str) -> None:
    """Refuse a fit of several responses."""
    if count := getattr(result, "response_count", None):
        raise TypeError(
            f"{name} takes the fit of one response, but this one has {count}; "
            "fit.response(j) is that of response j."
        )


def single(result: T, name: str) -> T:
    """Refuse a batch of results or of responses, on which ``name`` would mix up the axes."""
    one_response(result, name)
    if shape := np.shape(getattr(result, "status", 0)):
        raise ValueError(
            f"{name} takes one fit, but got a batch of shape {shape}; "
            "call it inside the batched function, or through jaxreg.batch."
        )
    return result


def nan_if_failed(result: R, fatal: Status = FATAL, *, outcome: Any = 0) -> R:
    """Finish a result: blank every computed number and mask if a ``fatal`` flag is set.

    ``outcome`` holds the flags of the computation itself. They blank nothing, and join the status
    unless the result has failed, when they would say nothing.
    The inputs that a fit carries and its private fields stay, so that work on a design
    shared by a batch does not come to depend on each replicate's response.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> jaxreg.extend.nan_if_failed(fit).scale == fit.scale
    Array(True, dtype=bool)
    """
    failed = has(result.status, fatal)  # type: ignore[attr-defined]

    def blank(leaf: Array) -> Array:
        if jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            return jnp.where(failed, jnp.nan, leaf)
        return leaf & ~failed if jnp.result_type(leaf).kind == "b" else leaf

    status = result.status  # type: ignore[attr-defined]
    return result._replace(
        status=status | jnp.where(failed, 0, outcome).astype(jnp.result_type(status)),
        **{
            field.name: jax.tree.map(blank, getattr(result, field.name))
            for field in dataclasses.fields(result)  # type: ignore[arg-type]
            if not field.name.startswith("_")
            and not field.metadata.get("static")
            and field.name not in (*result.input_fields, "status")
        },
    )


def flag_nan(result: R, *values: Array) -> R:
    """Set ``DEGENERATE`` if any of ``values`` holds NaN, and no other flag says why."""
    undefined = jnp.any(jnp.stack([jnp.any(jnp.isnan(value)) for value in values]))
    status = result.status  # type: ignore[attr-defined]
    return result._replace(status=status | flag(undefined & (status == 0), Status.DEGENERATE))
