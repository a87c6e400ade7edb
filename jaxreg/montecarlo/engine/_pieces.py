"""A study run as its kernels and what lies between them, so that little has to be compiled.

A padded kernel is the same program in many scenarios and studies, and so has one executable. NumPy
runs the cheap pieces. Each choice follows from the program and counts of replicates alone, so
a script gives the same digits in every run.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jaxreg._base.keys import raw
from jaxreg._runtime import host
from jaxreg._runtime.cache import caches
from jaxreg._runtime.host.xla import filled
from jaxreg._runtime.jaxprs import is_kernel
from jaxreg._runtime.platform import cores
from jaxreg.montecarlo.engine._blocks import Blocks, Runner, restore
from jaxreg.montecarlo.engine._plan import AXIS, Options, Plan, devices_for, piece_width, plan_for
from jaxreg.montecarlo.engine._program import Program, size_of, type_of

_SHORT, _USUAL = 2**12, 1000
"""Studies of up to so many replicates are routed as if they had the usual number, so that extending
one changes no digit."""
_RERUNS = 20
"""The runs over which a long study's compilation is spread, unless a grid shares its kernels."""
_KERNEL_SHARE, _OTHER_SHARE = 0.5, 2.0
"""The share of its compile time that NumPy may spend on a piece. A kernel's code is used again."""
_XLA_SHARE, _BYTE_SECONDS = 0.2, 3e-10
"""The share of NumPy's time that compiled code takes, and what handing on a byte takes."""
_BLOCK_SECONDS, _BLOCK_BYTES = 0.25, 2**28


class _Piece(NamedTuple):
    """A program, and the atoms of the study's outline that it reads and writes."""

    program: Program
    own: list
    shared: list
    outputs: list
    kernel: bool


def _cut(program: Program) -> list[_Piece]:
    """Return each call of a kernel, and each stretch of equations between such calls."""
    outline, pieces = program.outline, []
    groups = itertools.groupby(outline.eqns, lambda eqn: is_kernel(eqn) and id(eqn))
    stretches = [list(equations) for _, equations in groups]
    reads = [[x for eqn in one for x in eqn.invars] for one in stretches] + [outline.outvars]
    last = {x: i for i, atoms in enumerate(reads) for x in atoms if isinstance(x, core.Var)}
    varying = {index := outline.invars[0]}
    for i, equations in enumerate(stretches):
        made = dict.fromkeys(var for eqn in equations for var in eqn.outvars)
        if kernel := is_kernel(equations[0]):
            # A kernel gets variables of its own, so that it is alike whatever it is given.
            given = {core.Var(x.aval): x for x in equations[0].invars}
            equations = [equations[0].replace(invars=list(given))]
        else:
            given = {x: x for x in reads[i] if isinstance(x, core.Var) and x not in made}
        own = [var for var, x in given.items() if isinstance(x, core.Var) and x in varying]
        shared = [var for var in given if var not in own]
        outputs = [var for var in made if last.get(var, i) > i]
        jaxpr = program.jaxpr([core.Var(index.aval), *own, *shared], outputs, equations)
        part = Program(jaxpr, 1 + len(own))
        part = caches().programs.get(part.name, lambda part=part: part)  # type: ignore[misc]
        varying.update(itertools.compress(outputs, part.parts.in_body))
        atoms = [[given[var] for var in one] for one in (own, shared)]
        pieces.append(_Piece(part, atoms[0], atoms[1], outputs, kernel))
    return pieces


def _costs(program: Program) -> tuple[float, float]:
    """Guess the seconds that NumPy takes for a replicate, and that compiling takes."""

    def guess() -> tuple[float, float]:
        try:
            routine = host.Function(program.body).routine
        except host.Unsupported:
            return 1e-3, 0
        return routine.likely_cost(64) / 64, routine.compile_cost

    return program.memo("costs", guess)


def _allowance(piece: _Piece, count: int) -> float:
    """Return the seconds for a replicate above which a piece is compiled."""
    share = _KERNEL_SHARE if piece.kernel else _OTHER_SHARE
    return share * _costs(piece.program)[1] / max(count, _SHORT)


def pieces_pay(program: Program, count: int, options: Options, earlier: int | None) -> bool:
    """Tell whether a run is too short to repay compiling the whole replicate, without padding.

    ``earlier`` counts the replicates of this program that have run before; it is None in a grid.
    """
    if program.outline.effects or program.name.foreign or (options.mesh and options.mesh.size > 1):
        return False
    useful = (program.filled or 1) / len(devices_for(options, eagerly=True))
    lost = compiling = 0.0
    for piece in program.memo("pieces", lambda: _cut(program)):
        seconds, more = _costs(piece.program)
        taken = 1 if seconds < _allowance(piece, count) else _XLA_SHARE
        lost += seconds * (taken - _XLA_SHARE * useful)
        lost += _BYTE_SECONDS * sum(map(size_of, piece.program.body.outvars))
        compiling += more
    if count <= _SHORT:
        return (_USUAL + (earlier or 0)) * lost < compiling
    return count * lost * (1 if earlier is None else _RERUNS) < compiling


class Pieces(Runner):
    """Runs any range of a study's replicates through its pieces in turn."""

    def __init__(self, program: Program, count: int, shared: list, options: Options) -> None:
        self.program, self.steps, self.prepared = program, [], []
        self.fixed = dict(zip(program.outline.invars[1:], shared, strict=True))
        self.mesh = jax.sharding.Mesh(devices_for(options, eagerly=True)[:1], (AXIS,))
        options = dataclasses.replace(options, mesh=self.mesh)
        pieces = program.memo("pieces", lambda: _cut(program))
        self.threads, self.width = _block_shape(pieces, options)
        for piece in pieces:
            part = piece.program
            prepared = _prepare(part, list(map(self._value, piece.shared)))
            self.prepared += prepared
            cut = len(part.body.invars) - part.own
            steady = itertools.compress(piece.outputs, [not b for b in part.parts.in_body])
            self.fixed.update(zip(steady, prepared[cut:], strict=True))
            if outputs := list(itertools.compress(piece.outputs, part.parts.in_body)):
                step = _Step(part, prepared[:cut], options, _allowance(piece, count), self.width)
                self.steps.append((step, piece.own, outputs))
        if all(step.function for step, _, _ in self.steps):
            # NumPy never waits for a device, so further threads would only contend.
            self.threads = min(self.threads, cores())
        self.x64 = jax.config.jax_enable_x64

    def _value(self, atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            return np.asarray(atom.val, type_of(atom).dtype)
        return self.fixed[atom]

    def wait(self) -> None:
        for step, _, _ in self.steps:
            if step.function is None:
                step.blocks.wait()

    def compute(self, start: int, stop: int) -> list[np.ndarray]:
        # A replicate keeps its place in its chunk, wherever a run begins.
        skipped = start % self.width
        numbers = np.arange(start - skipped, stop, dtype=np.int32)
        values = {self.program.outline.invars[0]: numbers}
        with jax.enable_x64(self.x64):
            for step, own, outputs in self.steps:
                values.update(zip(outputs, step([numbers, *map(values.get, own)]), strict=True))
        return [
            values[x][skipped:]
            if isinstance(x, core.Var) and x in values
            else np.repeat(np.asarray(raw(self._value(x)))[None], stop - start, 0)
            for x in self.program.outline.outvars
        ]


def _block_shape(pieces: list[_Piece], options: Options) -> tuple[int, int]:
    """Return how many blocks run at a time, and the replicates in each."""
    programs = [piece.program for piece in pieces if piece.program.body.outvars]
    threads = min(
        (plan_for(one, None, options, eagerly=True).threads for one in programs), default=1
    )
    seconds = 1e-9 + _XLA_SHARE * sum(_costs(one)[0] for one in programs)
    handed = 1 + sum(size_of(x) for one in programs for x in one.body.outvars)
    memory = (options.max_memory or _BLOCK_BYTES) / (threads * handed)
    most = min(piece_width(devices_for(options, eagerly=True)[0]), memory, _BLOCK_SECONDS / seconds)
    unit = options.chunk_size or 1
    return threads, unit * 2 ** int(math.log2(max(most / unit, 1)))


def _prepare(program: Program, shared: list) -> list:
    """Return the results of a piece's prologue, keys as their integers."""
    with contextlib.suppress(host.Unsupported, host.OverBudget):
        if host.allowed():
            function = program.memo("prologue", lambda: host.Function(program.parts.prologue))
            return function(host.Budget(function.routine.compile_cost / 2), shared)

    def prepare(shared: list) -> list:
        return list(
            map(raw, program.prepare(restore(shared, program.outline.invars[program.own :])))
        )

    return program.call("prepare", prepare, [np.asarray(raw(x)) for x in shared])


class _Step:
    """One piece with its shared values, as a function of the stacked values of some replicates."""

    def __init__(
        self, program: Program, prepared: list, options: Options, allowance: float, width: int
    ) -> None:
        self.program, self.prepared = program, prepared
        self.plan: Plan = plan_for(program, None, options, eagerly=True)
        self.function, self.chunk = None, self.plan.chunk
        if host.allowed() and _costs(program)[0] < allowance:
            # Each of NumPy's steps has a larger fixed cost.
            if not options.chunk_size and not options.max_memory:
                larger = dataclasses.replace(options, chunk_size=8 * self.chunk)
                self.chunk = min(plan_for(program, None, larger, eagerly=True).chunk, width)
            function = program.memo(("numpy", self.chunk), self._translate)
            # The first guess cannot see what a batch takes in turn.
            if function and function.routine.likely_cost() < 2 * allowance * self.chunk:
                self.function = function
        if self.function is None:
            _ = self.blocks

    @functools.cached_property
    def blocks(self) -> Blocks:
        return Blocks(self.program, self.plan, [], self.prepared, None)

    def _translate(self) -> host.Function | None:
        program, types = self.program, list(map(type_of, self.program.body.invars))
        own = [x.update(shape=(self.chunk, *x.shape)) for x in types[: program.own]]
        trace = functools.partial(jax.jit(program.chunk).trace, own, types[program.own :])
        with contextlib.suppress(host.Unsupported):
            return host.stored((program.name, self.chunk), trace)
        return None

    def __call__(self, own: list) -> list:
        count = len(own[0])
        with contextlib.suppress(host.OverBudget):
            if self.function is not None:
                # A loop may take far more steps than was guessed.
                budget = host.Budget(self.function.routine.compile_cost)
                parts = []
                for at in range(0, count, self.chunk):
                    chunk = [filled(x[at : at + self.chunk], self.chunk) for x in own]
                    parts.append(self.function(budget, [*chunk, *self.prepared], flush=False))
                return _joined(parts, count)
        take = self.plan.take
        spans = [(at, min(at + take, count)) for at in range(0, count, take)]
        return _joined([self.blocks.compute(*span, own[1:]) for span in spans], count)


def _joined(parts: list[list], count: int) -> list:
    columns = zip(*parts, strict=True)
    return [(np.concatenate(one) if len(one) > 1 else one[0])[:count] for one in columns]
