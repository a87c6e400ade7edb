"""A way to see, and change, what the public methods return inside a user's function."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax

Screen: TypeAlias = Callable[[Any], Any]

SCREEN = contextvars.ContextVar[Screen | None]("screen", default=None)
_altered = jax.make_user_context(default_value=False)


@contextlib.contextmanager
def screening(screen: Screen | None, *, alters: bool = False) -> Iterator[None]:
    """Pass each result that has a status through ``screen``.

    If it ``alters`` them, jitted functions are traced anew, and apart from their ordinary traces.
    """
    token = SCREEN.set(screen)
    try:
        with _altered(alters):
            yield
    finally:
        SCREEN.reset(token)
