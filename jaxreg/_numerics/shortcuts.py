"""Giving a fast computation the derivative of a slower one with the same results."""

from collections.abc import Callable
from typing import Any

import jax

from jaxreg._base.scope import scoped


def differentiated_as(general: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Decorate a function of pytrees of arrays, which need not be differentiable itself."""

    def decorate(fast: Callable[..., Any]) -> Any:
        wrapped = jax.custom_jvp(fast)
        wrapped.defjvp(scoped(lambda at, along: (wrapped(*at), jax.jvp(general, at, along)[1])))
        return wrapped

    return decorate
