"""How jaxreg's functions are compiled."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from jaxreg._core.scope import scoped
from jaxreg._core.sharding import on_any_mesh
from jaxreg._core.tracing import plain_call

P = ParamSpec("P")
T = TypeVar("T")


def kernel(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Compile a function for any caller's settings and mesh; ``static`` names its non-arrays."""

    def decorate(fn: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(fn)
        def body(*args: P.args, **kwargs: P.kwargs) -> T:
            return on_any_mesh(fn, *args, **kwargs)

        return scoped(compiled(body, static))

    return decorate


def compiled(fn: Callable[P, T], static: tuple[str, ...] = ()) -> Callable[P, T]:
    """Apply ``jax.jit``, with ``compiler_options`` in a plain call: JAX refuses them elsewhere."""
    nested = jax.jit(fn, static_argnames=static)

    @functools.cache
    def outermost() -> Any:
        return jax.jit(fn, static_argnames=static, compiler_options=compiler_options())

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return (outermost() if plain_call() else nested)(*args, **kwargs)

    return call


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Choose XLA's older CPU code generator, where it exists: it compiles in half the time."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
