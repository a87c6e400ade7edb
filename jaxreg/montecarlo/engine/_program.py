"""One replicate's function, traced once and split into shared work and its own work."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

from jaxreg._base import is_eager, union
from jaxreg._runtime.cache import Recent, caches
from jaxreg._runtime.compilation import compiled
from jaxreg._runtime.eager import is_ordinary
from jaxreg._runtime.executable import Executable
from jaxreg._runtime.jaxprs import FACTORISATIONS, LIBRARY_CALLS, inline, is_kernel
from jaxreg._runtime.naming import Name, name_of
from jaxreg._runtime.padding import as_study
from jaxreg._runtime.sharding import alike
from jaxreg.montecarlo.engine._progress import compiling
from jaxreg.montecarlo.engine._summary import is_status, leaf_names

_NO_MESH = jax.sharding.AbstractMesh((), ())
_COSTLY = LIBRARY_CALLS | {"reduce_sum", "reduce_max"}


class Parts(NamedTuple):
    """A program with every call opened.

    Attributes:
        prologue: from the shared values to what ``body`` needs of them, and then the outputs that
            are not its.
        body: from own values and the prologue's results to the outputs.
        in_body: for each output, whether the body gives it.
    """

    prologue: core.ClosedJaxpr
    body: core.Jaxpr
    in_body: list[bool]


@dataclasses.dataclass(eq=False)
class Program:
    """A traced function of (values of one replicate, values shared by all).

    Attributes:
        outline: the function with every call opened but those of jaxreg's kernels. It takes own
            values, shared values and constants. Its last output is the union of the statuses of
            the methods that the function called.
        own: how many inputs differ between replicates; the first is the replicate's number.
        tree: the structure of the outputs. A piece of a program has none, and no such union.
        constants: the arrays that jitted functions inside it closed over.
        reads: which of the function's own constants, and then of those, the outline takes.
        reports: whether the outputs hold a status.
        filled: the least share of real rows in its padded kernels; None if it has none.
        ran: how many of its replicates studies have asked for.
        known: the executables and plans made for this program.
    """

    outline: core.Jaxpr
    own: int
    tree: Any = None
    constants: list[Any] = dataclasses.field(default_factory=list)
    reads: list[int] = dataclasses.field(default_factory=list)
    reports: bool = False
    filled: float | None = None
    ran: int = 0
    known: Recent = dataclasses.field(default_factory=lambda: Recent(32))

    def memo(self, key: Any, make: Callable[[], Any]) -> Any:
        """Return what ``make`` gave when ``key`` was last asked for, or else call it."""
        return self.known.get(key, make)

    @functools.cached_property
    def name(self) -> Name:
        """What identifies it on disk."""
        return name_of((self.outline, self.own, self.tree is None))

    @property
    def outputs(self) -> list:
        """The variables of the function's own outputs."""
        return self.outline.outvars[:-1]

    @functools.cached_property
    def parts(self) -> Parts:
        """The shared work and a replicate's own. A piece's body gives only what varies."""
        flat = _Flat(lambda eqn: True)
        inputs = [core.Var(var.aval) for var in self.outline.invars]
        outputs = flat.call(self.outline, inputs)
        own, shared = inputs[: self.own], [*flat.constants, *inputs[self.own :]]
        varying, fixed, hoisted = _partition(flat.equations, own, shared)
        in_body = [self.tree is not None or x in varying for x in map(_variable, outputs)]
        given = {
            part: [x for x, b in zip(outputs, in_body, strict=True) if b == part] for part in (0, 1)
        }
        offered = [*shared, *(var for eqn in hoisted for var in eqn.outvars)]
        skipped = set(map(id, hoisted))
        remaining = [eqn for eqn in flat.equations if id(eqn) not in skipped]
        body, used = _pruned(self.jaxpr([*own, *offered], given[True], remaining), self.own)
        handed = [var for var, use in zip(offered, used[self.own :], strict=True) if use]
        prologue, _ = _pruned(self.jaxpr(shared, [*handed, *given[False]], fixed), len(shared))
        cut = len(flat.constants)
        prologue = prologue.replace(constvars=prologue.invars[:cut], invars=prologue.invars[cut:])
        return Parts(core.ClosedJaxpr(prologue, list(flat.constants.values())), body, in_body)

    @property
    def body(self) -> core.Jaxpr:
        """A replicate's own work."""
        return self.parts.body

    def prepare(self, shared: Sequence[Any]) -> list[Any]:
        """Do the work that all replicates share, such as factorising a common design."""
        return core.jaxpr_as_fun(self.parts.prologue)(*shared)

    def chunk(self, own: Sequence[Any], prepared: Sequence[Any]) -> list[Any]:
        """Run the replicates stacked in ``own`` side by side."""
        if len(own[0]) == 1:
            # This spares a trace, and gives XLA less to compile.
            outputs = jax.core.eval_jaxpr(self.body, (), *(x[0] for x in own), *prepared)
            return [jnp.expand_dims(x, 0) for x in outputs]
        return jax.vmap(lambda *one: jax.core.eval_jaxpr(self.body, (), *one, *prepared))(*own)

    def call(self, key: Any, fn: Callable[..., Any], *args: Any, progress: Any = False) -> Any:
        """Return ``fn(*args)``, compiled once for each ``key``; the program fixes their types."""
        if not is_eager() or not is_ordinary(jax.tree.leaves(args)):
            return self.memo(key, lambda: compiled(fn))(*args)

        def make() -> Any:
            with compiling(progress):
                return Executable((self.name, key), lambda: jax.jit(fn).lower(*args))()

        return self.memo((key, "stored"), make)(*args)

    def jaxpr(self, invars: list, outvars: list, eqns: list) -> core.Jaxpr:
        """Return a jaxpr that errors attribute to this program's function."""
        return _jaxpr(self.outline, invars, outvars, eqns)


def trace(
    fn: Callable[[list, list], Any], own: list, shared: list, spread: bool, padded: bool
) -> tuple[Program, list]:
    """Trace ``fn(own, shared)`` as it is now; also return copies of the constants it reads.

    A trace that equals an earlier one gets that one's program, and so its compiled code. One
    that is to be ``spread`` over devices gets no mesh in its types, so that it can run on any.
    """
    shares: list[float] = []

    # JAX would answer from its cache for a function that it has seen before.
    def anew(*args: list) -> Any:
        with as_study(shares) if padded else contextlib.nullcontext():
            return fn(*args)

    with jax.sharding.use_abstract_mesh(_NO_MESH) if spread else contextlib.nullcontext():
        closed, shapes = jax.make_jaxpr(anew, return_shape=True)(own, shared)
        tree, differentiable = jax.tree.structure(shapes), not is_eager()
        # What it closes over becomes further arguments, so that new values need no new program.
        inputs = [*closed.jaxpr.invars, *closed.jaxpr.constvars]
        opened = _jaxpr(closed.jaxpr, inputs, closed.jaxpr.outvars, closed.jaxpr.eqns)
        key = name_of(opened, differentiable), differentiable, tree, len(own), spread
        make = functools.partial(_outline, opened, len(own), len(own) + len(shared), tree, shares)
        program = caches().programs.get(key, make)
    constants, given = [*closed.consts, *program.constants], len(closed.consts)
    return program, [_snapshot(constants[i]) if i < given else constants[i] for i in program.reads]


def _outline(
    jaxpr: core.Jaxpr, own: int, arguments: int, tree: Any, shares: list[float]
) -> Program:
    flat = _Flat(lambda eqn: not is_kernel(eqn))
    inputs = [core.Var(var.aval) for var in jaxpr.invars]
    outputs = flat.call(jaxpr, inputs)
    names, statuses = leaf_names(tree.unflatten(range(tree.num_leaves))), flat.statuses
    reports = any(map(is_status, names)) or any(a is b for a in outputs for b in statuses)
    pairs = zip(names, outputs, strict=True)
    if any(name == "status" and isinstance(atom, core.Literal) for name, atom in pairs):
        # A constant status waives the methods' flags, so those that nothing reads need not run.
        statuses = []
    unite = jax.make_jaxpr(_unite)(*(abstract(atom.aval, 0) for atom in statuses))
    outputs += flat.call(unite, statuses)
    inputs += flat.constants
    outline, _ = _pruned(_jaxpr(jaxpr, inputs, outputs, flat.equations), len(inputs))
    # Constants come in the order of their use, so code that is dead leaves no trace in the name.
    places = {var: i for i, var in enumerate(outline.invars[arguments:])}
    atoms = [*(x for eqn in outline.eqns for x in eqn.invars), *outline.outvars]
    read = [var for var in dict.fromkeys(map(_variable, atoms)) if var in places]
    return Program(
        _jaxpr(outline, [*outline.invars[:arguments], *read], outline.outvars, outline.eqns),
        own,
        tree,
        constants=[*flat.constants.values()],
        reads=[places[var] for var in read],
        reports=reports,
        filled=min(shares, default=None),
    )


def _snapshot(value: Any) -> Any:
    """Copy a host array, which its owner may yet edit in place."""
    return value if isinstance(value, jax.Array) else np.array(value)


def _jaxpr(source: core.Jaxpr, invars: list, outvars: list, eqns: list) -> core.Jaxpr:
    info = source.debug_info._replace(arg_names=None, result_paths=None)
    effects = set().union(*(eqn.effects for eqn in eqns))
    return core.Jaxpr((), invars, outvars, eqns, effects, info)


def _pruned(jaxpr: core.Jaxpr, kept: int) -> tuple[core.Jaxpr, list[bool]]:
    """Drop dead code, and unused inputs after the first ``kept``; also say which inputs stay."""
    stay = [i < kept for i in range(len(jaxpr.invars))]
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), stay)


def _unite(*statuses: Any) -> Any:
    flags = [union(one) if one.ndim else one for one in alike(statuses)]
    return functools.reduce(jnp.bitwise_or, flags, jnp.int32(0))


def abstract(aval: Any, skipped: int) -> jax.ShapeDtypeStruct:
    """Return a type without its first ``skipped`` axes, and with no mesh unless it varies."""
    struct = jax.ShapeDtypeStruct(aval.shape[skipped:], aval.dtype, weak_type=aval.weak_type)
    if not aval.manual_axis_type.varying:
        return struct
    sharding = jax.NamedSharding(aval.sharding.mesh, jax.P())
    return struct.update(sharding=sharding, manual_axis_type=aval.manual_axis_type)


def type_of(var: Any) -> jax.ShapeDtypeStruct:
    """Return the shape and dtype of a jaxpr variable."""
    return jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype)


def size_of(var: Any) -> int:
    """Return the bytes that a jaxpr variable holds."""
    aval = var.aval
    return int(np.prod(aval.shape)) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


def _variable(atom: Any) -> core.Var | None:
    return None if isinstance(atom, core.Literal) else atom


class _Flat:
    """Equations with those jit calls opened that ``opens`` picks, so that they can be parted."""

    def __init__(self, opens: Callable[[core.JaxprEqn], bool]) -> None:
        self.opens = opens
        self.equations: list[core.JaxprEqn] = []
        self.constants: dict[core.Var, Any] = {}
        self.statuses: list = []

    def call(self, closed: Any, args: Sequence[Any]) -> list:
        return inline(closed, args, self.constant, self.equation)

    def constant(self, atom: Any, value: Any) -> Any:
        if not isinstance(atom, core.Literal):
            self.constants[atom := core.Var(atom.aval)] = _snapshot(value)
        return atom

    def equation(self, eqn: core.JaxprEqn, args: list) -> list:
        if eqn.primitive is core.primitives.jit_p and self.opens(eqn):
            self.statuses += args if eqn.params["name"] == "record_status" else ()
            return self.call(eqn.params["jaxpr"], args)
        results = [core.Var(var.aval) for var in eqn.outvars]
        self.equations.append(eqn.replace(invars=args, outvars=results))
        return results


def _partition(equations: list, own: list, shared: list) -> tuple[set, list, list]:
    """Return what replicates affect, the other equations, and those of them worth doing once.

    Cheap ones stay in the body, where XLA fuses them or folds their constants.
    """
    varying, from_data = set(own), set(shared)
    fixed, hoisted = [], []
    for eqn in equations:
        reads = list(map(_variable, eqn.invars))
        if eqn.effects or not varying.isdisjoint(reads):
            varying.update(eqn.outvars)
            continue
        fixed.append(eqn)
        nested = any(core.jaxprs_in_params(eqn.params))
        if not from_data.isdisjoint(reads):
            from_data.update(eqn.outvars)
            if nested or eqn.primitive.name in _COSTLY:
                hoisted.append(eqn)
        elif nested or eqn.primitive.name in FACTORISATIONS:
            hoisted.append(eqn)
    return varying, fixed, hoisted
