"""One replicate's function, traced once and split into shared work and its own work."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

from jaxreg._core import is_eager, union
from jaxreg._core.cache import Recent, caches
from jaxreg._core.jaxprs import FACTORISATIONS, LIBRARY_CALLS
from jaxreg._core.sharding import alike
from jaxreg._core.tracing import KERNEL
from jaxreg.montecarlo._signature import signature
from jaxreg.montecarlo._summary import is_status, leaf_names

_NO_MESH = jax.sharding.AbstractMesh((), ())
_COSTLY = LIBRARY_CALLS | {"reduce_sum", "reduce_max"}


@dataclasses.dataclass(eq=False)
class Program:
    """A traced function of (values of one replicate, values shared by all).

    Attributes:
        whole: the function as one flat jaxpr, taking own values, shared values and constants.
        constants: the arrays that jitted functions inside it closed over.
        prologue: from shared values and constants to what ``body`` needs of them.
        body: from own values and the prologue's results to the outputs, and last the union of the
            statuses of the methods that the function called.
        own: how many inputs differ between replicates.
        tree: the structure of the outputs.
        reports: whether the outputs hold a status.
        in_kernels: the variables of ``whole`` that belong to kernels which can be padded.
        optimize: whether it runs long enough to be worth XLA's optimisation.
        compiled: executables and plans made for this program.
    """

    whole: core.Jaxpr
    constants: list[Any]
    prologue: core.Jaxpr
    body: core.Jaxpr
    own: int
    tree: Any
    reports: bool
    in_kernels: set[core.Var] = dataclasses.field(default_factory=set)
    optimize: bool = True
    compiled: Recent = dataclasses.field(default_factory=lambda: Recent(32))

    def memo(self, key: Any, make: Callable[[], Any]) -> Any:
        """Return what ``make`` gave when ``key`` was last asked for, or else call it."""
        return self.compiled.get(key, make)

    @property
    def outputs(self) -> list:
        """The variables of the function's own outputs."""
        return self.body.outvars[:-1]

    def evaluate(self, values: Sequence[Any]) -> list[Any]:
        """Run one replicate."""
        return jax.core.eval_jaxpr(self.whole, (), *values)

    def prepare(self, shared: Sequence[Any]) -> list[Any]:
        """Do the work that all replicates share, such as factorising a common design."""
        return jax.core.eval_jaxpr(self.prologue, (), *shared)

    def chunk(self, own: Sequence[Any], prepared: Sequence[Any]) -> list[Any]:
        """Run the replicates stacked in ``own`` side by side."""
        if len(own[0]) == 1:
            # This spares a trace, and gives XLA less to compile.
            outputs = jax.core.eval_jaxpr(self.body, (), *(x[0] for x in own), *prepared)
            return [jnp.expand_dims(x, 0) for x in outputs]
        return jax.vmap(lambda *one: jax.core.eval_jaxpr(self.body, (), *one, *prepared))(*own)


def trace(
    fn: Callable[[list, list], Any], own: list, shared: list, spread: bool
) -> tuple[Program, list]:
    """Trace ``fn(own, shared)`` as it is now; also return copies of the arrays it closes over.

    A trace that equals an earlier one gets that one's program, and so its compiled code. One
    that is to be ``spread`` over devices gets no mesh in its types, so that it can run on any.
    """
    with jax.sharding.use_abstract_mesh(_NO_MESH) if spread else contextlib.nullcontext():
        # JAX would answer from its cache for a function that it has seen before.
        closed, shapes = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(own, shared)
        tree, differentiable = jax.tree.structure(shapes), not is_eager()
        key = signature(closed.jaxpr, differentiable), differentiable, tree, len(own), spread
        program = caches().programs.get(key, lambda: _split(closed, len(own), tree))
    return program, list(map(_snapshot, closed.consts))


def _snapshot(value: Any) -> Any:
    """Copy a host array, which its owner may yet edit in place."""
    return value if isinstance(value, jax.Array) else np.array(value)


def part_of(
    program: Program,
    own: list,
    shared: list,
    outputs: list,
    equations: list,
    last: bool,
    optimize: bool,
) -> Program:
    """Make a program of some of another's equations; the ``last`` part has that one's outputs."""
    whole = _jaxpr(program.whole, [*own, *shared], outputs, equations)
    tree, reports = (program.tree, program.reports) if last else (None, False)

    def make() -> Program:
        parts = _hoist(whole, len(own))
        return Program(whole, [], *parts, len(own), tree, reports, optimize=optimize)

    key = signature(whole, False), "part", len(own), tree, reports, optimize
    return caches().programs.get(key, make)


def _split(closed: core.ClosedJaxpr, own: int, tree: Any) -> Program:
    arguments = [*closed.jaxpr.invars, *closed.jaxpr.constvars]
    inputs, flat = [core.Var(var.aval) for var in arguments], _Flat()
    outputs = flat.inline(closed.jaxpr, dict(zip(arguments, inputs, strict=True)))
    names, statuses = leaf_names(tree.unflatten(range(tree.num_leaves))), flat.statuses
    reports = any(map(is_status, names)) or any(a is b for a in outputs for b in statuses)
    unite = jax.make_jaxpr(_unite)(*(abstract(atom.aval, 0) for atom in statuses)).jaxpr
    outputs += flat.inline(unite, dict(zip(unite.invars, statuses, strict=True)))
    inputs += flat.constants
    whole, _ = _pruned(_jaxpr(closed.jaxpr, inputs, outputs, flat.equations), len(inputs))
    constants = list(flat.constants.values())
    return Program(whole, constants, *_hoist(whole, own), own, tree, reports, flat.in_kernels)


def _hoist(whole: core.Jaxpr, own: int) -> tuple[core.Jaxpr, core.Jaxpr]:
    """Return the prologue and the body."""
    shared = whole.invars[own:]
    fixed, hoisted = _partition(whole, own)
    offered = [*shared, *(var for eqn in hoisted for var in eqn.outvars)]
    skipped = set(map(id, hoisted))
    remaining = [eqn for eqn in whole.eqns if id(eqn) not in skipped]
    body = _jaxpr(whole, [*whole.invars[:own], *offered], whole.outvars, remaining)
    body, used = _pruned(body, own)
    handed = [var for var, use in zip(offered, used[own:], strict=True) if use]
    return _pruned(_jaxpr(whole, shared, handed, fixed), len(shared))[0], body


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


class _Flat:
    """Equations with nested jit calls opened, so that they can be told apart."""

    def __init__(self) -> None:
        self.equations: list[core.JaxprEqn] = []
        self.constants: dict[core.Var, Any] = {}
        self.statuses: list = []
        self.in_kernels: set[core.Var] = set()

    def inline(self, jaxpr: core.Jaxpr, names: dict, in_kernel: bool = False) -> list:
        """Append a jaxpr whose inputs have these ``names``, and return its outputs."""

        def rename(atoms: Sequence[Any]) -> list:
            return [atom if isinstance(atom, core.Literal) else names[atom] for atom in atoms]

        for eqn in jaxpr.eqns:
            if eqn.primitive is core.primitives.jit_p:
                inner, name = eqn.params["jaxpr"], eqn.params["name"]
                given = dict(zip(inner.jaxpr.invars, rename(eqn.invars), strict=True))
                for var, value in zip(inner.jaxpr.constvars, inner.consts, strict=True):
                    given[var] = core.Var(var.aval)
                    self.constants[given[var]] = _snapshot(value)
                results = self.inline(inner.jaxpr, given, in_kernel or name.startswith(KERNEL))
                if name == "record_status":
                    self.statuses += rename(eqn.invars)
            else:
                results = [core.Var(var.aval) for var in eqn.outvars]
                self.equations.append(eqn.replace(invars=rename(eqn.invars), outvars=results))
                self.in_kernels.update(results if in_kernel else ())
            names.update(zip(eqn.outvars, results, strict=True))
        return rename(jaxpr.outvars)


def _partition(jaxpr: core.Jaxpr, own: int) -> tuple[list, list]:
    """Return the equations that no replicate affects, and those of them worth doing once.

    Cheap ones stay in the body, where XLA fuses them or folds their constants.
    """
    varying, from_data = set(jaxpr.invars[:own]), set(jaxpr.invars[own:])
    fixed, hoisted = [], []
    for eqn in jaxpr.eqns:
        reads = [atom for atom in eqn.invars if not isinstance(atom, core.Literal)]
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
    return fixed, hoisted
