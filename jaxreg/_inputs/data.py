"""The one check of a data set.

``as_*`` functions run before compilation. They always raise on a wrong shape or type, and
raise on wrong values in an eager call. ``clean`` runs inside the compiled code, where it turns
the same wrong values into a status.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._base.precision import needs_double, warn_if_truncated
from jaxreg._base.status import Status, flag
from jaxreg._base.tracing import is_eager, opaque
from jaxreg._base.types import Array, Data, Matrix, Scalar, Vector
from jaxreg._inputs.conversion import as_numeric, place, same_rows
from jaxreg._numerics.masking import finite_rows
from jaxreg._runtime.compilation import kernel
from jaxreg._runtime.transfer import on_host, to_device


def as_arrays(**named: tuple[Data, int | None]) -> list[Array]:
    """Convert ``name=(value, ndim)`` pairs to float arrays of one dtype, checking no values.

    A vector serves as a one-column matrix and the reverse; ``ndim=None`` takes any shape.
    """
    # jnp.asarray would compile a program for each new shape, and keep it.
    plain = is_eager() and jax.sharding.get_abstract_mesh().empty
    return [
        to_device(array) if plain and isinstance(array, np.ndarray) else jnp.asarray(array)
        for array in _convert(named).values()
    ]


def as_rows(
    weights: Data | None, *, binary: bool = False, **named: tuple[Data, int]
) -> tuple[list[Array], Vector]:
    """Convert and check the arrays of one data set, given as ``name=(value, ndim)``.

    Returns them in order, and the weights (ones by default). With ``binary``, only weights
    of 0 and 1 are valid. In an eager call host arrays stay there: a compiled function takes them
    in a tenth of the time that converting each would cost.
    """
    same_rows(**{name: value for name, (value, _) in named.items()}, weights=weights)
    arrays = _convert(named)
    first, lead = next(iter(arrays.items()))
    n = len(lead)
    if n == 0:
        raise ValueError(f"{first} has no rows; pass at least one.")
    w = np.ones(n, lead.dtype)
    if weights is not None:
        w = _shaped("weights", as_numeric("weights", weights), 1).astype(lead.dtype)
        w = _flushed(w)
    for name, array in {**arrays, "weights": w}.items():
        if len(array) != n:
            raise ValueError(f"{name} has {len(array)} rows but {first} has {n}; they must match.")
    if is_eager():
        # Data on a device are checked there, and fetched only for the message of an error.
        if all(map(on_host, [w, *arrays.values()])):
            _check_rows(arrays, np.asarray(w), binary)
        elif _invalid(list(arrays.values()), w, binary):
            _check_rows(_fetched(arrays), _fetched(w), binary)
        return list(arrays.values()), w  # type: ignore[return-value]
    if binary:
        w = jnp.where((w == 0) | (w == 1), w, jnp.nan)  # type: ignore[assignment]
    unit = jnp.ones(n, lead.dtype) if weights is None else jnp.asarray(w)
    return [opaque(jnp.asarray(array)) for array in arrays.values()], opaque(unit)


def as_regression(
    X: Data, y: Data, weights: Data | None, intercept: bool
) -> tuple[Matrix, Vector, Vector]:
    """Convert and check the design, response and weights of a fit with coefficients.

    Returns ``X`` (n, k), ``y`` (n,) and the weights (n,), ones by default, in one float dtype.

    >>> [a.shape for a in jaxreg.extend.as_regression([1, 2, 3], [2, 4, 7], None, True)]
    [(3, 1), (3,), (3,)]
    """
    (X, y), w = as_rows(weights, X=(X, 2), y=(y, 1))
    if X.shape[1] == 0 and not intercept:
        raise ValueError("X has no columns and intercept is False, which leaves nothing to fit.")
    return X, y, w


def clean(
    weights: Vector, *arrays: Array, settings: Any = ()
) -> tuple[list[Array], Vector, Scalar]:
    """Replace what is not finite by 0, so that no solver stalls, and report it as a status.

    Rows of zero weight keep their finite values: the derivative with respect to a zero weight
    depends on them. ``settings`` is a pytree of tuning values, which must not be NaN.

    >>> (y,), w, status = jaxreg.extend.clean(jnp.array([1.0, 0.0]), jnp.array([2.0, jnp.nan]))
    >>> print(y, status)
    [2. 0.] 0
    """
    usable = jnp.isfinite(weights) & (weights >= 0)
    w = jnp.where(usable, weights, 0)
    invalid = ~jnp.all(usable)
    cleaned = []
    for array in arrays:
        invalid |= jnp.any(~finite_rows(array) & (w > 0))
        cleaned.append(jnp.where(jnp.isfinite(array), array, 0))
    for value in jax.tree.leaves(settings):
        invalid |= jnp.any(jnp.isnan(value))
    status = flag(invalid, Status.INVALID_INPUT) | flag(~jnp.any(w > 0), Status.TOO_FEW_ROWS)
    return cleaned, w, status


def _convert(named: Any) -> dict[str, Any]:
    arrays = {
        name: _shaped(name, as_numeric(name, value), ndim) for name, (value, ndim) in named.items()
    }
    typed = {name: array for name, array in arrays.items() if _is_typed(named[name][0], array)}
    warn_if_truncated(typed)
    floats = any(jnp.issubdtype(array.dtype, jnp.floating) for array in typed.values())
    wide = not floats or any(needs_double(array.dtype) for array in typed.values())
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)
    with np.errstate(over="ignore"):
        return {
            name: array if array.dtype == dtype else array.astype(dtype)
            for name, array in arrays.items()
        }


def _is_typed(value: Any, array: Any) -> bool:
    """Tell whether a value has a precision of its own; Python's numbers follow the arrays.

    A list does have one if float32 would merge neighbouring whole numbers in it, as timestamps.
    """
    if isinstance(value, list | tuple):
        return isinstance(array, np.ndarray) and bool(np.any(np.abs(array) > 2**24))
    return not isinstance(value, int | float)


def _flushed(w: Any) -> Any:
    """Make subnormal weights 0, as XLA does on a CPU, so that every route counts the same rows."""
    if is_eager() and on_host(w):
        w = np.asarray(w)
        return np.where(np.abs(w) < np.finfo(w.dtype).tiny, 0, w)
    return _flushed_by_xla(w)


@kernel()
def _flushed_by_xla(w: Vector) -> Vector:
    # A weight of 0 keeps its derivative.
    return w - jax.lax.stop_gradient(jnp.where(jnp.abs(w) < jnp.finfo(w.dtype).tiny, w, 0))


def _shaped(name: str, array: Any, ndim: int | None) -> Any:
    if ndim is None or array.ndim == ndim:
        return array
    if ndim == 2 and array.ndim == 1:
        return array[:, None]
    if ndim == 1 and array.ndim == 2 and array.shape[1] == 1:
        return array[:, 0]
    wanted = {1: "(n,)", 2: "(n, k) or (n,)"}.get(ndim, f"of {ndim} dimensions")
    hint = " To fit many data sets, use jaxreg.batch." if array.ndim > ndim else ""
    raise ValueError(f"{name} must have shape {wanted}, but has shape {array.shape}.{hint}")


@kernel("binary")
def _invalid(arrays: list[Array], w: Any, binary: bool) -> Scalar:
    return (clean(w, *arrays)[2] != 0) | (binary & jnp.any((w != 0) & (w != 1)))


def _fetched(tree: Any) -> Any:
    def fetch(x: Any) -> np.ndarray:
        if isinstance(x, jax.Array) and not x.is_fully_addressable:
            x = jax.device_put(x, jax.NamedSharding(x.sharding.mesh, jax.P()))  # type: ignore[attr-defined]
        return np.asarray(x)

    return jax.tree.map(fetch, tree)


def _check_rows(arrays: dict[str, Any], w: np.ndarray, binary: bool) -> None:
    valid = (w == 0) | (w == 1) if binary else np.isfinite(w) & (w >= 0)
    if not valid.all():
        row = int(np.argmin(valid))
        rule = "0 or 1 for this method" if binary else "finite and not negative"
        raise ValueError(f"weights is {w[row]:g} in row {row}; weights must be {rule}.")
    if not w.any():
        raise ValueError(
            "weights are all zero, which leaves no rows; give some a positive weight, of at least "
            f"{np.finfo(w.dtype).tiny:.2g}."
        )
    for name, array in arrays.items():
        values = np.asarray(array)
        finite = np.isfinite(values)
        if finite.all():
            continue
        bad = np.argwhere(~finite & np.expand_dims(w > 0, tuple(range(1, values.ndim))))
        if len(bad):
            what = "NaN" if np.isnan(values[tuple(bad[0])]) else "an infinite value (inf)"
            raise ValueError(
                f"{name} holds {what}{place(bad[0])}; mend or drop that row, or give it weight 0."
            )
