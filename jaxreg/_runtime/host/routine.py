"""A jaxpr as a flat list of steps, which NumPy runs and ``pickle`` can store."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxreg._runtime.host import draws, factorisations, indexing, rules, xla
from jaxreg._runtime.host.rules import Operation, Type

COMPILE_SECONDS = 1.5e-3
"""What XLA takes to compile one step of a routine."""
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
        marginal: the part of ``cost`` that each further problem of a batch would add.
        size: the number of steps, with those of the routines that it calls.
    """

    steps: list[Step]
    slots: list[Any]
    results: list[int]
    cost: float
    marginal: float
    size: int

    def __call__(self, budget: Budget, *args: Any) -> list:
        """Return the results for arrays of the traced types.

        XLA takes subnormal numbers as 0. So does this, where ``np.errstate`` raises on underflow.
        """
        budget.spend(self.cost)
        slots = [budget, *args, *self.slots]
        for operation, reads, writes in self._code:
            try:
                result = operation(*[slots[i] for i in reads])
            except FloatingPointError:
                with np.errstate(under="ignore"):
                    result = rules.flushed(operation(*[slots[i] for i in reads]))
            if type(writes) is int:
                slots[writes] = result
            else:
                for i, one in zip(writes, result, strict=True):
                    slots[i] = one
        return [slots[i] for i in self.results]

    def likely_cost(self, batch: int = 1) -> float:
        """Guess the seconds of a run, with its loops, and with no rare branch taken."""
        total = self.cost + (batch - 1) * self.marginal
        for name, _, _, params, _, _ in self.steps:
            if name == "cond":
                total += min(branch.likely_cost(batch) for branch in params["branches"])
            elif name in CONTROL:
                total += params.get("length", _ITERATIONS) * params["body"].likely_cost(batch)
        return total

    @property
    def compile_cost(self) -> float:
        """A guess at the seconds in which XLA would compile the same."""
        return COMPILE_SECONDS * (self.size + 200)

    @functools.cached_property
    def _code(self) -> list[tuple[Operation, tuple[int, ...], Any]]:
        return [(step.operation(), step.reads, step.writes) for step in self.steps]

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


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


CONTROL: dict[str, Operation] = {"while": _while, "cond": _cond, "scan": _scan}
RULES: dict[str, rules.Rule] = {"xla": xla.primitive}
RULES |= rules.RULES | indexing.RULES | factorisations.RULES | draws.RULES
