"""A jaxpr as a flat list of steps, which NumPy runs and ``pickle`` can store."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxreg._core.host import factorisations, indexing, rules
from jaxreg._core.host.rules import Operation, Type
from jaxreg._core.keys import is_key

_ITERATIONS = 8
"""A guess at the steps of a loop that runs until it converges."""


class OverBudget(Exception):
    """The work has come to cost more than its ``Budget``."""


@dataclasses.dataclass
class Budget:
    """Seconds left to spend. They are counted by a model, so that no choice hangs on a clock."""

    left: float

    def spend(self, seconds: float) -> None:
        """Pay in advance."""
        self.left -= seconds
        if self.left < 0:
            raise OverBudget


class Step(NamedTuple):
    """One operation: its rule's name and arguments, and the slots that it reads and writes."""

    name: str
    ins: list[Type]
    out: Type | None
    params: dict[str, Any]
    reads: tuple[int, ...]
    writes: int | tuple[int, ...]

    def operation(self) -> Operation:
        """Return the function that computes this step."""
        if self.name in CONTROL:
            return functools.partial(CONTROL[self.name], **self.params)
        return RULES[self.name](self.ins, self.out, **self.params)


@dataclasses.dataclass(eq=False)
class Routine:
    """Steps that work on numbered slots. Slot 0 holds the budget, and the next the arguments.

    Attributes:
        slots: the first value of each slot after the arguments: a constant, or None.
        results: the slots to return.
        cost: the seconds of one run, without the routines that it calls.
        size: the number of steps, with those of the routines that it calls.
    """

    steps: list[Step]
    slots: list[Any]
    results: list[int]
    cost: float
    size: int

    def __call__(self, budget: Budget, *args: Any) -> list:
        """Return the results for arrays of the traced types."""
        budget.spend(self.cost)
        slots = [budget, *args, *self.slots]
        for operation, reads, writes in self._code:
            result = operation(*[slots[i] for i in reads])
            if type(writes) is int:
                slots[writes] = result
            else:
                for i, one in zip(writes, result, strict=True):
                    slots[i] = one
        return [slots[i] for i in self.results]

    def likely_cost(self) -> float:
        """Guess the seconds of a run, with its loops, and with no rare branch taken."""
        total = self.cost
        for step in self.steps:
            if step.name == "cond":
                total += min(branch.likely_cost() for branch in step.params["branches"])
            elif step.name in CONTROL:
                total += step.params.get("length", _ITERATIONS) * step.params["body"].likely_cost()
        return total

    @functools.cached_property
    def _code(self) -> list[tuple[Operation, tuple[int, ...], Any]]:
        return [(step.operation(), step.reads, step.writes) for step in self.steps]

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


def _key_data(ins: list[Type], out: Type) -> Operation:
    return lambda key: np.asarray(jax.random.key_data(key))


def _while(budget: Budget, *args: Any, test: Routine, body: Routine, cuts: tuple[int, int]) -> Any:
    for_test, for_body, state = args[: cuts[0]], args[cuts[0] : cuts[1]], list(args[cuts[1] :])
    while (going := test(budget, *for_test, *state)[0]).any():
        before, state = state, body(budget, *for_body, *state)
        if going.ndim:
            # Under vmap, each problem of the leading axes stops by itself.
            state = [np.where(going.T, a.T, b.T).T for a, b in zip(state, before, strict=True)]
    return state


def _cond(budget: Budget, index: Any, *args: Any, branches: Sequence[Routine]) -> Any:
    return branches[min(max(int(index), 0), len(branches) - 1)](budget, *args)


def _scan(
    budget: Budget, *args: Any, body: Routine, cuts: tuple[int, int], length: int, reverse: bool
) -> Any:
    fixed, state, mapped = args[: cuts[0]], list(args[cuts[0] : cuts[1]]), args[cuts[1] :]
    stacked, order = [], slice(None, None, -1 if reverse else 1)
    for i in range(length)[order]:
        results = body(budget, *fixed, *state, *[x[i] for x in mapped])
        state = results[: len(state)]
        stacked.append(results[len(state) :])
    return [*state, *map(np.array, zip(*stacked[order], strict=True))]


def _by_xla(ins: list[Type], out: Type | None, primitive: Any, params: dict[str, Any]) -> Operation:
    """Have XLA run an operation that has no rule, such as a factorisation or a random draw."""

    def on_host(x: Any) -> Any:
        return x if is_key(x) else np.asarray(x)

    bind: Operation = functools.partial(primitive.bind, **params)
    # Outside jit, JAX compiles each of the operations behind a random draw by itself.
    bind = jax.jit(bind) if primitive.name == "random_bits" else bind

    def run(*args: Any) -> Any:
        result = bind(*args)
        return list(map(on_host, result)) if primitive.multiple_results else on_host(result)

    return run


CONTROL: dict[str, Operation] = {"while": _while, "cond": _cond, "scan": _scan}
RULES = rules.RULES | indexing.RULES | factorisations.RULES
RULES |= {"random_unwrap": _key_data, "xla": _by_xla}
