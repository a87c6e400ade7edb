"""The JAX settings under which jaxreg's own code runs, whatever the caller's are."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

_SETTINGS: tuple[tuple[Any, Any], ...] = (
    # Accelerators multiply float32 matrices with fewer bits by default.
    (jax.default_matmul_precision, "highest"),
    # Masks and counts take part in arithmetic throughout; the tests check the dtypes that result.
    (jax.numpy_dtype_promotion, "standard"),
    (jax.numpy_rank_promotion, "allow"),
    # NaN marks what is undefined and infinity an open limit, in healthy results too.
    (jax.debug_nans, False),
    (jax.debug_infs, False),
)


def scoped(fn: Callable[P, T]) -> Callable[P, T]:
    """Run ``fn`` with products at highest precision, NumPy's promotion and no NaN trap.

    Derivative and batching rules are traced after their function has returned, so each needs
    this too.
    """

    @functools.wraps(fn)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        changes = [(setting, value) for setting, value in _SETTINGS if setting.value != value]
        with contextlib.ExitStack() as stack:
            for setting, value in changes:
                stack.enter_context(setting(value))
            return fn(*args, **kwargs)

    return wrapped
