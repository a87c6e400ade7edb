"""Random keys, which NumPy holds only as their underlying integers."""

from typing import Any

import jax

from jaxreg._base.result import Result, static


def is_key(value: Any) -> bool:
    """Tell whether an array, or an array's type, is that of random keys."""
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def raw(x: Any) -> Any:
    """Return an array as it is, and keys as their integers."""
    return jax.random.key_data(x) if is_key(x) else x


def from_raw(x: Any, like: Any) -> Any:
    """Undo ``raw``, given the original or its type."""
    return jax.random.wrap_key_data(x, dtype=like.dtype) if is_key(like) else x


class Seed(Result):
    """A key as plain integers, so that a result which keeps it holds only ordinary arrays."""

    data: Any
    kind: str = static()

    @classmethod
    def of(cls, key: Any) -> "Seed":
        """Keep a typed key."""
        return cls(data=raw(key), kind=str(jax.random.key_impl(key)))

    @property
    def key(self) -> Any:
        """The key again."""
        return jax.random.wrap_key_data(self.data, impl=self.kind)
