"""Taking a smaller chunk when the planned one does not fit in a device's memory."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax

from jaxreg.montecarlo.engine._plan import Plan

T = TypeVar("T")


def until_it_fits(attempt: Callable[[Plan], T], plan: Plan) -> T:
    """Return ``attempt(plan)``, with a smaller chunk each time that it fails for memory.

    The chunk is a divisor of the one before, so blocks keep their edges.
    """
    while True:
        try:
            return attempt(plan)
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            exhausted = isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)
            # Several hosts must make the same calls, and the others may not have failed.
            if not exhausted or plan.mesh.is_multi_process:
                raise
            if plan.chunk == 1:
                raise MemoryError(
                    "One replicate does not fit in the device's memory, so no smaller chunk can "
                    "help; give each less to do. " + str(error).partition("\n")[0]
                ) from error
        factor = next(k for k in range(2, plan.chunk + 1) if plan.chunk % k == 0)
        plan = dataclasses.replace(plan, chunk=plan.chunk // factor, peak=plan.peak // factor)
