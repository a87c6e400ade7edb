"""How jaxreg's functions are compiled."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from jaxreg._base.scope import scoped
from jaxreg._base.tracing import KERNEL, is_eager
from jaxreg._runtime import eager
from jaxreg._runtime.padding import in_study, padded_call
from jaxreg._runtime.platform import compiler_options
from jaxreg._runtime.sharding import on_any_mesh

P = ParamSpec("P")
T = TypeVar("T")


def kernel(*static: str, rows: str = "") -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Compile a function for any caller's settings and mesh; ``static`` names its non-arrays.

    ``rows`` names, with spaces between, the arguments that have a row for each observation, the
    weights among them. It allows padding, and requires that results mark their ``per_row`` fields.
    """

    def decorate(fn: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(fn)
        def body(*args: P.args, **kwargs: P.kwargs) -> T:
            return on_any_mesh(fn, *args, **kwargs)

        body.__name__ = KERNEL + fn.__name__
        jitted: Any = compiled(body, static)
        names = tuple(inspect.signature(fn).parameters)

        @functools.wraps(fn)
        def call(*args: Any, **kwargs: Any) -> Any:
            eagerly = is_eager()
            if not eagerly and not (rows and in_study()):
                return jitted(*args, **kwargs)
            arguments = dict(zip(names, args, strict=False)) | kwargs
            statics = {name: arguments.pop(name) for name in static if name in arguments}
            if not eagerly:
                return padded_call(lambda given: jitted(**given, **statics), arguments, rows)
            if not eager.is_ordinary(jax.tree.leaves(arguments)):
                return jitted(*args, **kwargs)
            run = functools.partial(eager.call, body, statics)
            return eager.on_device(padded_call(run, arguments, rows) if rows else run(arguments))

        return scoped(call)

    return decorate


def compiled(fn: Callable[P, T], static: tuple[str, ...] = ()) -> Callable[P, T]:
    """Apply ``jax.jit``, with ``compiler_options`` in an eager call: JAX refuses them elsewhere."""
    nested = jax.jit(fn, static_argnames=static)

    @functools.cache
    def outermost() -> Any:
        return jax.jit(fn, static_argnames=static, compiler_options=compiler_options())

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return (outermost() if is_eager() else nested)(*args, **kwargs)

    return call
