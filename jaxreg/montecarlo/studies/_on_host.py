"""Competitors written in NumPy, inside a traced study."""

import functools
import threading
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def on_host(
    fn: Callable[..., Any], shape: tuple[int, ...] | Mapping[str, tuple[int, ...]] = ()
) -> Callable[..., Any]:
    """Wrap a function of NumPy arrays, such as a fit from scikit-learn, for use in a study.

    It runs on the host, one replicate at a time, on the same data as the other methods. If it
    raises, its results are NaN, which summaries count as failed; the first exception is shown in
    a warning. It has no derivative.

    Args:
        fn: takes arrays, and returns an array or a dict of them. Bind any options beforehand.
        shape: that of its result, or a dict of those of its entries.

    >>> slope = jaxreg.on_host(lambda x, y: np.polyfit(x, y, 1)[0])
    >>> def replicate(key):
    ...     return slope(jnp.arange(9.0), jax.random.normal(key, (9,)))
    >>> jaxreg.simulate(replicate, jax.random.key(0), 5).shape
    (5,)
    """
    name, several = getattr(fn, "__name__", "the function"), isinstance(shape, Mapping)
    shapes: dict[str, Any] = dict(shape) if isinstance(shape, Mapping) else {"": shape}
    # Other libraries need not be safe in the threads among which replicates are shared.
    lock, told = threading.Lock(), threading.Event()

    def checked(dtype: Any, *args: Any, **kwargs: Any) -> dict[str, np.ndarray]:
        found = fn(*jax.tree.map(np.array, args), **jax.tree.map(np.array, kwargs))
        found = {key: np.asarray(found[key] if several else found, dtype) for key in shapes}
        for key, one in found.items():
            if one.shape != tuple(shapes[key]):
                raise ValueError(f"it returned shape {one.shape}, but shape says {shapes[key]}")
        return found

    def guarded(dtype: Any, *args: Any, **kwargs: Any) -> dict[str, np.ndarray]:
        with lock:
            try:
                return checked(dtype, *args, **kwargs)
            except Exception as error:
                if not told.is_set():
                    told.set()
                    message = f"on_host: {name} failed, and such replicates are NaN: {error!r}"
                    warnings.warn(message, UserWarning, stacklevel=1)
                return {key: np.full(one, np.nan, dtype) for key, one in shapes.items()}

    @functools.wraps(fn)
    def call(*args: Any, **kwargs: Any) -> Any:
        dtype = jnp.result_type(float, *jax.tree.leaves((args, kwargs)))
        types = {key: jax.ShapeDtypeStruct(one, dtype) for key, one in shapes.items()}
        run = functools.partial(guarded, dtype)
        found = jax.pure_callback(run, types, *args, vmap_method="sequential", **kwargs)
        return found if several else found[""]

    return call
