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

from jaxreg._core import plain_call, union
from jaxreg._core.jaxprs import FACTORISATIONS, LIBRARY_CALLS
from jaxreg._core.sharding import alike
from jaxreg.montecarlo._cache import Recent, caches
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
        compiled: executables and plans made for this program.
    """

    whole: core.Jaxpr
    constants: list[Any]
    prologue: core.Jaxpr
    body: core.Jaxpr
    own: int
    tree: Any
    reports: bool
    compiled: Recent = dataclasses.field(default_factory=lambda: Recent(32))

    def memo(self, key: Any, make: Callable[[], Any]) -> Any:
        """Return what ``make`` gave when ``key`` was last asked for, or else call it."""
        return self.compiled.get(key, make)

    @property
    def outputs(self) -> list:
        """The variables of the function's own outputs."""
        return self.body.outvars[:-1]

    def prepare(self, shared: Sequence[Any]) -> list[Any]:
        """Do the work that all replicates share, such as factorising a common design."""
        return jax.core.eval_jaxpr(self.prologue, (), *shared)

    def chunk(self, own: Sequence[Any], prepared: Sequence[Any]) -> list[Any]:
        """Run the replicates stacked in ``own`` side by side."""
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
    tree, differentiable = jax.tree.structure(shapes), not plain_call()
    key = signature(closed.jaxpr, differentiable), differentiable, tree, len(own), spread
    program = caches().programs.get(key, lambda: _split(closed, len(own), tree))
    return program, list(map(_snapshot, closed.consts))


def _snapshot(value: Any) -> Any:
    """Copy a host array, which its owner may yet edit in place."""
    return value if isinstance(value, jax.Array) else np.array(value)


def _split(closed: core.ClosedJaxpr, own: int, tree: Any) -> Program:
    arguments = [*closed.jaxpr.invars, *closed.jaxpr.constvars]
    inputs = [core.Var(var.aval) for var in arguments]
    constants: dict[core.Var, Any] = {}
    equations: list[core.JaxprEqn] = []
    statuses: list = []
    inline = functools.partial(_inline, constants=constants, equations=equations, statuses=statuses)
    outputs = inline(closed.jaxpr, dict(zip(arguments, inputs, strict=True)))
    names = leaf_names(tree.unflatten(range(tree.num_leaves)))
    reports = any(map(is_status, names)) or any(a is b for a in outputs for b in statuses)
    unite = jax.make_jaxpr(_unite)(*(abstract(atom.aval, 0) for atom in statuses)).jaxpr
    outputs += inline(unite, dict(zip(unite.invars, statuses, strict=True)))
    inputs += constants

    def build(invars: list, outvars: list, eqns: list, kept: int) -> tuple[core.Jaxpr, list[bool]]:
        """Make a jaxpr without dead code; its first ``kept`` inputs stay even if unused."""
        info = closed.jaxpr.debug_info._replace(arg_names=None, result_paths=None)
        effects = set().union(*(eqn.effects for eqn in eqns))
        jaxpr = core.Jaxpr((), invars, outvars, eqns, effects, info)
        return dce_jaxpr(jaxpr, [True] * len(outvars), [i < kept for i in range(len(invars))])

    shared_inputs = inputs[own:]
    whole, _ = build(inputs, outputs, equations, len(inputs))
    fixed, hoisted = _partition(whole, own)
    offered = [*shared_inputs, *(var for eqn in hoisted for var in eqn.outvars)]
    skipped = set(map(id, hoisted))
    remaining = [eqn for eqn in whole.eqns if id(eqn) not in skipped]
    body, used = build([*inputs[:own], *offered], whole.outvars, remaining, own)
    handed = [var for var, use in zip(offered, used[own:], strict=True) if use]
    prologue, _ = build(shared_inputs, handed, fixed, len(shared_inputs))
    return Program(whole, list(constants.values()), prologue, body, own, tree, reports)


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


def _inline(
    jaxpr: core.Jaxpr, names: dict, constants: dict, equations: list, statuses: list
) -> list:
    """Append the equations with nested jit calls opened, so that they can be told apart."""

    def rename(atoms: Sequence[Any]) -> list:
        return [atom if isinstance(atom, core.Literal) else names[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        if eqn.primitive is core.primitives.jit_p:
            inner = eqn.params["jaxpr"]
            given = dict(zip(inner.jaxpr.invars, rename(eqn.invars), strict=True))
            for var, value in zip(inner.jaxpr.constvars, inner.consts, strict=True):
                given[var] = core.Var(var.aval)
                constants[given[var]] = _snapshot(value)
            results = _inline(inner.jaxpr, given, constants, equations, statuses)
            if eqn.params["name"] == "record_status":
                statuses += rename(eqn.invars)
        else:
            results = [core.Var(var.aval) for var in eqn.outvars]
            equations.append(eqn.replace(invars=rename(eqn.invars), outvars=results))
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
