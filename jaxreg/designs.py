"""Regressors, errors and contamination for simulation studies.

Each draw is a pure function of a key, so it batches over its numeric parameters, and two scenarios
that differ only in those share their random numbers. Errors have mean 0 and variance 1.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxreg._base import Array, Data
from jaxreg._inputs import as_arrays, as_choice, as_clusters, as_count, as_key, as_setting
from jaxreg.linalg import semidefinite_cholesky

__all__ = [
    "Contaminated",
    "clustered_errors",
    "contaminate",
    "errors",
    "regressors",
    "serial_errors",
    "spread",
]

Law = Literal["normal", "t", "laplace", "uniform", "exponential", "chisquare", "lognormal"]
Form = Literal["linear", "exponential", "power"]


def errors(key: Array, n: int | tuple[int, ...], law: Law = "normal", *, df: Data = 5.0) -> Array:
    """Draw independent errors of mean 0 and variance 1; ``n`` is their number, or a shape.

    ``df`` is for ``"t"``, where it must pass 2, and ``"chisquare"``. The lognormal's log has
    variance 1.

    >>> print(jaxreg.designs.errors(jax.random.key(0), 9999, "chisquare", df=2).std().round(1))
    1.0
    """
    law, key = as_choice("law", law, get_args(Law)), as_key(key)
    shape = tuple(as_count("n", size) for size in (n if isinstance(n, tuple) else (n,)))
    if law == "t":
        df = _number("df", df, above=2)
        return jax.random.t(key, df, shape) * jnp.sqrt(1 - 2 / df)
    if law == "chisquare":
        df = _number("df", df, above=0)
        return (jax.random.chisquare(key, df, shape) - df) / jnp.sqrt(2 * df)
    sampler, mean, variance = _MOMENTS[law]
    return (sampler(key, shape=shape) - mean) / variance**0.5


_MOMENTS: dict[str, tuple[Callable[..., Array], float, float]] = {
    "normal": (jax.random.normal, 0, 1),
    "laplace": (jax.random.laplace, 0, 2),
    "uniform": (jax.random.uniform, 1 / 2, 1 / 12),
    "exponential": (jax.random.exponential, 1, 1),
    "lognormal": (jax.random.lognormal, np.e**0.5, np.e * (np.e - 1)),
}


def regressors(
    key: Array,
    n: int,
    k: int,
    correlation: Data = 0.0,
    *,
    structure: Literal["equal", "ar1"] = "equal",
    law: Law = "normal",
    df: Data = 5.0,
) -> Float[Array, "n k"]:
    """Draw rows of mean 0 and variance 1: independent ``errors``, mixed by a Cholesky factor.

    ``correlation`` is a ``(k, k)`` matrix, or a number r: that of every pair of columns, or with
    ``structure="ar1"`` that of neighbours, so that columns d apart have ``r**d``.

    >>> X = jaxreg.designs.regressors(jax.random.key(0), 9999, 3, 0.8)
    >>> print(np.corrcoef(X.T)[0].round(1))
    [1.  0.8 0.8]
    """
    draws, apart = errors(key, (n, k), law, df=df), np.abs(np.subtract.outer(range(k), range(k)))
    equal = as_choice("structure", structure, ("equal", "ar1")) == "equal"
    if np.ndim(correlation) == 0:
        least = -1 / (k - 1) if equal and k > 1 else -1
        r = _number("correlation", correlation, above=least, below=1)
        powers = jnp.cumprod(jnp.where(np.arange(k) > 0, r, 1))
        matrix = powers[np.minimum(apart, 1) if equal else apart]
    else:
        matrix = as_setting("correlation", correlation, draws.dtype, ndim=2)
        if matrix.shape != (k, k):
            raise ValueError(f"correlation must have shape {(k, k)}, but has {matrix.shape}.")
    return jnp.matmul(draws, semidefinite_cholesky(matrix).factor.T, precision="highest")


def spread(x: Data, strength: Data = 1.0, form: Form = "linear") -> Float[Array, " n"]:
    """Return standard deviations that grow with ``(n,)`` x, and have mean square 1.

    They are proportional to ``1 + strength * abs(x)``, to ``exp(strength * x / 2)`` or to
    ``abs(x) ** strength``. A strength of 0 makes them equal.

    >>> print(jaxreg.designs.spread([1.0, 7.0], 1, "power").round(1))
    [0.2 1.4]
    """
    x = jnp.asarray(as_arrays(x=(x, 1))[0])
    form, strength = (
        as_choice("form", form, get_args(Form)),
        as_setting("strength", strength, x.dtype),
    )
    if form == "exponential":
        sd = jnp.exp((strength * x - jnp.max(strength * x)) / 2)
    else:
        sd = jnp.abs(1 + strength * jnp.abs(x)) if form == "linear" else jnp.abs(x) ** strength
    return sd / jnp.sqrt(jnp.mean(sd**2))


def serial_errors(
    key: Array, n: int | tuple[int, ...], rho: Data, *, law: Law = "normal", df: Data = 5.0
) -> Array:
    """Draw ``u[t] = rho * u[t - 1] + sqrt(1 - rho**2) * e[t]``, with variance 1 from the first.

    With a shape ``n``, time is the last axis: ``(units, periods)`` gives a panel, to ``ravel``.

    >>> u = jaxreg.designs.serial_errors(jax.random.key(0), 9999, 0.7)
    >>> print(np.corrcoef(u[1:], u[:-1])[0, 1].round(1))
    0.7
    """
    e, rho = errors(key, n, law, df=df), _number("rho", rho, above=-1, below=1)
    shocks = e * jnp.where(np.arange(e.shape[-1]) > 0, jnp.sqrt(1 - rho**2), 1)

    def then(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        return first[0] * second[0], second[0] * first[1] + second[1]

    return jax.lax.associative_scan(then, (jnp.full_like(e, rho), shocks), axis=e.ndim - 1)[1]


def clustered_errors(
    key: Array, clusters: Data, correlation: Data, *, law: Law = "normal", df: Data = 5.0
) -> Float[Array, " n"]:
    """Draw errors that have this ``correlation`` within each of the ``(n,)`` ``clusters``.

    Each is ``sqrt(correlation)`` times its cluster's draw, plus the rest from its own.

    >>> u = jaxreg.designs.clustered_errors(jax.random.key(0), np.arange(9998) // 2, 0.4)
    >>> print(np.corrcoef(u[::2], u[1::2])[0, 1].round(1))
    0.4
    """
    groups = as_clusters(clusters, np.ones(len(clusters)))  # type: ignore[arg-type]
    share = _number("correlation", correlation, at_least=0, at_most=1)
    between, within = jax.random.split(as_key(key))
    common = errors(between, groups.count, law, df=df)[groups.codes]
    return jnp.sqrt(share) * common + jnp.sqrt(1 - share) * errors(
        within, len(clusters), law, df=df
    )


class Contaminated(NamedTuple):
    """The data from ``contaminate``, and the mask of the rows that were ``planted``.

    >>> X, y, planted = jaxreg.designs.contaminate(jax.random.key(0), np.ones(9), np.ones(9), 0.3)
    """

    X: Float[Array, " n *k"]
    y: Float[Array, " n"]
    planted: Bool[Array, " n"]


def contaminate(
    key: Array, X: Data, y: Data, share: Data, *, shift: Data = 10.0, leverage: Data = 0.0
) -> Contaminated:
    """Plant ``round(share * n)`` bad rows, chosen at random; a larger share keeps a smaller's rows.

    Their y gains ``shift``, which makes outliers. Their row of X gains ``leverage``, a number or
    ``(k,)``, which makes bad leverage points. Good ones have ``shift = leverage @ slopes``.

    >>> found = jaxreg.designs.contaminate(jax.random.key(0), *jaxreg.datasets.stackloss(), 0.2)
    >>> int(found.planted.sum())
    4
    """
    X, y = as_arrays(X=(X, np.ndim(X)), y=(y, 1))
    if len(X) != len(y):
        raise ValueError(f"X has {len(X)} rows but y has {len(y)}; they must match.")
    leverage = as_setting("leverage", leverage, y.dtype, ndim=min(np.ndim(leverage), X.ndim - 1))
    if leverage.shape not in ((), X.shape[1:]):
        raise ValueError(f"leverage must be a number, or have X's {X.shape[1]} columns.")
    count = jnp.round(_number("share", share, at_least=0, at_most=1) * len(y))
    planted = jax.random.permutation(as_key(key), len(y)) < count
    # An invalid share leaves its NaN in the data, where it cannot be missed.
    moved = (planted + 0 * count).astype(y.dtype)
    shifted = y + moved * as_setting("shift", shift, y.dtype)
    return Contaminated(X + moved.reshape(-1, *[1] * (X.ndim - 1)) * leverage, shifted, planted)


def _number(name: str, value: Data, **limits: Any) -> Array:
    return as_setting(name, value, jnp.result_type(float), **limits)
