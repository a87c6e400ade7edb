"""From a jaxpr to a ``Routine``: calls are opened, constants folded and dead code dropped."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxreg._base.keys import raw
from jaxreg._runtime.host.draws import KEY
from jaxreg._runtime.host.routine import CONTROL, RULES, Routine, Step
from jaxreg._runtime.host.rules import UFUNCS, Type, flushed
from jaxreg._runtime.jaxprs import FACTORISATIONS, inline

_CALLS = {
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}
"""The primitives that only call a jaxpr, and the parameter that holds it."""
_IDENTITIES = frozenset({"copy", "optimization_barrier", "random_clone", "stop_gradient"})
_HINTS = frozenset(
    "accuracy computation indices_are_sorted precision unique_indices unroll update_consts "
    "weak_type".split()
)
"""Parameters that do not change a result beyond rounding."""

_STEP_SECONDS, _ENTRY_SECONDS = 8e-7, 1e-9
_SLOWER = {"xla": 30, "gather": 10, "scatter": 10, "sort": 20, "erf": 50, "erfc": 50, "lgamma": 50}
_SLOWER |= {"random_bits": 10, "random_fold_in": 100, "random_split": 100, "random_gamma": 1000}
_LONGER = {"random_bits": 250, "random_fold_in": 100, "random_split": 100, "random_gamma": 2000}
"""The steps that an operation amounts to for the compiler."""
_FOLDED_ENTRIES = 1024


class Unsupported(Exception):
    """The jaxpr has an effect, another kind of key, or a way to call one that is not known here."""


def translate(closed: Any) -> Routine:
    """Return the routine that computes a closed jaxpr."""
    count = len(getattr(closed, "jaxpr", closed).invars)
    builder = _Builder(count)
    with np.errstate(all="ignore"):
        return builder.finish(builder.call(closed, range(1, count + 1)))


def type_of(aval: Any) -> Type:
    """Return the type of the NumPy array that stands for one of JAX's."""
    if isinstance(dtype := getattr(aval, "dtype", None), np.dtype):
        return Type(aval.shape, dtype)
    if str(dtype) != "key<fry>":
        raise Unsupported
    return Type(aval.shape, KEY)


def as_host(value: Any, dtype: np.dtype) -> Any:
    """Convert an argument or a constant; a key may come as its integers."""
    if dtype == KEY and value.dtype != KEY:
        return np.ascontiguousarray(raw(value)).view(KEY)[..., 0]
    return np.asarray(value, dtype)


class _Builder:
    """Collects steps. Each value has a number of its own until ``finish`` assigns the slots."""

    def __init__(self, arguments: int) -> None:
        self.arguments, self.numbers = arguments, itertools.count(arguments + 1)
        self.constants: dict[int, Any] = {}
        self.steps: list[Step] = []

    def call(self, closed: Any, args: Sequence[int]) -> list[int]:
        if closed.effects:
            raise Unsupported
        return inline(closed, args, lambda x, value: self.constant(value, x.aval), self.equation)

    def constant(self, value: Any, like: Any) -> int:
        number = next(self.numbers)
        self.constants[number] = np.array(as_host(value, type_of(like).dtype))
        return number

    def equation(self, eqn: Any, args: list[int]) -> list[int]:
        name, params = eqn.primitive.name, eqn.params
        if name in _CALLS:
            return self.call(params[_CALLS[name]], args)
        if name == "convert_element_type" and eqn.invars[0].aval.dtype == params["new_dtype"]:
            return args
        if name in _IDENTITIES:
            return args
        if name == "custom_linear_solve":
            matvec, vecmat, solve, transposed = params["const_lengths"]
            fixed = args[matvec + vecmat :]
            return self.call(params["jaxprs"].solve, fixed[:solve] + fixed[solve + transposed :])
        if name == "platform_index":
            # What is tuned for XLA's CPU backend is slower in NumPy than the general code.
            general = None in params["platforms"]
            fits = [names is None if general else "cpu" in names for names in params["platforms"]]
            return [self.constant(fits.index(True), eqn.outvars[0].aval)]
        if name == "cond" and args[0] in self.constants:
            return self.call(params["branches"][int(self.constants[args[0]])], args[1:])
        results = tuple(next(self.numbers) for _ in eqn.outvars)
        if name in CONTROL:
            self.steps.append(Step(name, [], None, _control(eqn), (0, *args), results))
            return list(results)
        step = _step(eqn, tuple(args), results if eqn.primitive.multiple_results else results[0])
        if step.name not in ("xla", "random_gamma") and all(i in self.constants for i in args):
            if type(step.writes) is int and _entries(step) <= _FOLDED_ENTRIES:
                value = step.operation()(*[self.constants[i] for i in args])
                return [self.constant(flushed(value), step.out)]
        self.steps.append(step)
        return list(results)

    def finish(self, results: list[int]) -> Routine:
        """Drop what is not needed, and let values share slots, which frees their memory early."""
        places = {i: i for i in range(self.arguments + 1)}
        slots: list[Any] = []
        free: list[int] = []

        def place(number: int) -> int:
            if number not in places:
                if number in self.constants or not free:
                    slots.append(self.constants.get(number))
                    free.append(self.arguments + len(slots))
                places[number] = free.pop()
            return places[number]

        # Going backwards, a value gets its slot where it is last read, and gives it up where made.
        returned, steps = list(map(place, results)), []
        for step in reversed(self.steps):
            made = (step.writes,) if isinstance(step.writes, int) else step.writes
            if any(number in places for number in made):
                writes = tuple(map(place, made))
                free += writes
                reads = tuple(map(place, step.reads))
                written = writes if made is step.writes else writes[0]
                steps.append(step._replace(reads=reads, writes=written))
        inner = [r for step in steps if step.name in CONTROL for r in _routines(step.params)]
        size = sum(_LONGER.get(step.name, 1) for step in steps) + sum(
            routine.size for routine in inner
        )
        one, two = (sum(_cost(step, batch) for step in steps) for batch in (1, 2))
        return Routine(steps[::-1], slots, returned, _STEP_SECONDS + one, two - one, size)


def _step(eqn: Any, reads: tuple[int, ...], writes: Any) -> Step:
    """Return the step by a rule, if there is one that takes these parameters, or else by XLA."""
    types = [type_of(atom.aval) for atom in (*eqn.invars, *eqn.outvars)]
    ins, out = types[: len(reads)], types[len(reads)]
    params = {k: v for k, v in eqn.params.items() if v is not None and k not in _HINTS}
    if (inner := params.pop("update_jaxpr", None) or params.pop("jaxpr", None)) is not None:
        params["combine"] = _combiner(getattr(inner, "jaxpr", inner))
    if keyed := any(one.dtype == KEY for one in types):
        with eqn.ctx.manager:
            if not jax.config.jax_threefry_partitionable:
                raise Unsupported
    # NumPy rounds the narrow floats after each operation, where XLA may compute in float32.
    plain = all(one.dtype.kind in "biuc" or one.dtype in ("f4", "f8", KEY) for one in types)
    if plain and eqn.primitive.name in RULES:
        step = Step(eqn.primitive.name, ins, out, params, reads, writes)
        try:
            step.operation()
        except (TypeError, NotImplementedError):
            pass
        else:
            return step
    if keyed or (inner is None and any(core.jaxprs_in_params(eqn.params))):
        raise Unsupported
    return Step("xla", ins, out, {"primitive": eqn.primitive, "params": eqn.params}, reads, writes)


def _combiner(jaxpr: core.Jaxpr) -> str:
    """Name the one operation by which a reduction or a scatter combines two values."""
    if len(jaxpr.eqns) != 1 or list(jaxpr.eqns[0].invars) != list(jaxpr.invars):
        raise Unsupported
    if len(jaxpr.invars) != 2 or (name := jaxpr.eqns[0].primitive.name) not in UFUNCS:
        raise Unsupported
    return name


def _control(eqn: Any) -> dict[str, Any]:
    params = eqn.params
    if eqn.primitive.name == "cond":
        return {"branches": list(map(translate, params["branches"]))}
    if eqn.primitive.name == "while":
        test, first = params["cond_jaxpr"], params["cond_nconsts"]
        body, cuts = params["body_jaxpr"], (first, first + params["body_nconsts"])
        return {"test": translate(test), "body": translate(body), "cuts": cuts}
    # What is scanned over, or stacked, has one axis more outside the body than inside.
    body = params["jaxpr"]
    whole = [
        sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))
        for outer, inner in ((eqn.invars, body.in_avals), (eqn.outvars, body.out_avals))
    ]
    if not params["length"]:
        raise Unsupported
    cuts = whole[0] - whole[1], whole[0]
    order = {"length": params["length"], "reverse": params["reverse"]}
    return {"body": translate(body), "cuts": cuts, **order}


def _routines(params: dict[str, Any]) -> list[Routine]:
    return [r for r in (*params.values(), *params.get("branches", ())) if isinstance(r, Routine)]


def _entries(step: Step) -> int:
    return math.prod(step.out.shape) if step.out else 0


def _cost(step: Step, batch: int) -> float:
    sizes = [math.prod(one.shape) for one in step.ins]
    name, each = getattr(step.params.get("primitive"), "name", step.name), batch * _ENTRY_SECONDS
    if name == "dot_general" == step.name:
        summed = math.prod(step.ins[0].shape[i] for i in step.params["dimension_numbers"][0][0])
        return 2 * _STEP_SECONDS + _entries(step) * each * (1 + summed / 10)
    if name in FACTORISATIONS:
        side = min(step.ins[0].shape[-2:])
        matrices = batch * math.prod(step.ins[0].shape[:-2])
        return (30 + 2 * side + matrices) * _STEP_SECONDS + max(sizes) * side * each
    reads_all = step.name.startswith(("reduce", "arg", "xla"))
    entries = max(_entries(step), *sizes) if reads_all and sizes else _entries(step)
    return _SLOWER.get(step.name.partition("-")[0], 1) * (_STEP_SECONDS + entries * each)
