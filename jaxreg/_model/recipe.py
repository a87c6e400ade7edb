"""How a fit was made, kept so that it can be made again."""

import inspect
from collections.abc import Callable
from typing import Any

from jaxreg._base.keys import Seed
from jaxreg._base.result import Result, static


class Recipe(Result):
    """An estimator's kernel, and what it takes after the data: a key, arrays, then options.

    It is the one place where a fit keeps what a refit needs beyond its public fields.
    """

    kernel: Callable[..., Any] = static()
    seed: Seed | None
    arrays: tuple
    options: tuple = static()

    @classmethod
    def of(cls, kernel: Any, arrays: tuple, options: tuple, key: Any = None) -> "Recipe":
        """Keep the arguments."""
        seed = None if key is None else Seed.of(key)
        return cls(kernel=kernel, seed=seed, arrays=arrays, options=options)

    def argument(self, name: str) -> Any:
        """Return what the kernel took for this parameter."""
        parameters = inspect.signature(self.kernel).parameters.values()
        required = [one.name for one in parameters if one.default is one.empty]
        # Kernels differ in how many arguments are data, so count from the end.
        return (*self.arrays, *self.options)[required.index(name) - len(required)]

    def __call__(self, *data: Any) -> Any:
        key = () if self.seed is None else (self.seed.key,)
        return self.kernel(*data, *key, *self.arrays, *self.options)
