"""A study cut in three, so that scenarios that differ in their rows share the costly part.

The first stage draws the data and pads them to one size. The second holds jaxreg's kernels, and
is then the same program in every scenario. The third makes the function's outputs.
"""

import dataclasses
from typing import Any

import numpy as np
from jax.extend import core

from jaxreg.montecarlo._executable import call
from jaxreg.montecarlo._job import Job
from jaxreg.montecarlo._plan import Options, plan_for
from jaxreg.montecarlo._program import Program, part_of, size_of

_MOST_WORK = 1e10
"""The working bytes of all replicates of one size at which padding costs as much as compiling."""
_MOST_HANDED, _LIGHT_BYTES = 2**26, 2**18


@dataclasses.dataclass
class Stage:
    """A program, and where the values come from that it takes besides the replicate's number.

    Attributes:
        own: places among the outputs of the earlier stages.
        shared: places among the values that no replicate affects.
    """

    program: Program
    own: list[int]
    shared: list[int]


@dataclasses.dataclass
class Stages:
    """The three stages, and the program that gives the values that they share."""

    fixed: Program
    stages: list[Stage]

    @property
    def kernels(self) -> Program:
        """The second stage."""
        return self.stages[1].program

    def pay(self, job: Job, scenarios: int) -> bool:
        """Tell whether ``scenarios`` runs like ``job`` are short enough to gain from sharing."""
        handed = [var for stage in self.stages[:2] for var in stage.program.body.outvars]
        work = scenarios * job.count * job.plan.peak / job.plan.chunk
        return work <= _MOST_WORK and job.count * sum(map(size_of, handed)) <= _MOST_HANDED

    def chain(self, job: Job, options: Options) -> list[Job]:
        """Return the jobs to run in turn; each reads the arrays that the earlier ones fill."""
        fixed = call(self.fixed, "whole", self.fixed.evaluate, [np.int32(0), *job.shared])
        jobs, handed = [], list[Any]()
        for stage in self.stages:
            own, shared = [handed[i] for i in stage.own], [fixed[i] for i in stage.shared]
            plan = plan_for(stage.program, job.count, options, True)
            progress = job.progress if stage.program is self.kernels else False
            jobs.append(Job(stage.program, plan, job.count, own, shared, progress, None))
            if len(jobs) < len(self.stages):
                handed += jobs[-1].outputs
        return jobs


def cut(job: Job) -> Stages | None:
    """Return the stages of a job; None if it has no kernel to share, or must stay whole."""
    if job.home or job.program.whole.effects:
        return None
    return job.program.memo("stages", lambda: _cut(job.program))


def _variables(atoms: Any) -> list[core.Var]:
    return list(dict.fromkeys(atom for atom in atoms if isinstance(atom, core.Var)))


def _is_heavy(equations: list[core.JaxprEqn]) -> bool:
    """Tell whether equations hold a loop, a branch or so many entries that optimising them pays."""
    size = sum(size_of(var) for eqn in equations for var in eqn.outvars)
    return size > _LIGHT_BYTES or any(
        e.primitive.name in ("while", "scan", "cond") for e in equations
    )


def _cut(program: Program) -> Stages | None:
    whole = program.whole
    index, shared = whole.invars[0], whole.invars[1:]
    varying, late, needed = {index}, set(program.in_kernels), set(program.in_kernels)
    for eqn in whole.eqns:
        for reached in (varying, late):
            if not reached.isdisjoint(_variables(eqn.invars)):
                reached.update(eqn.outvars)
    for eqn in reversed(whole.eqns):
        if not needed.isdisjoint(eqn.outvars):
            needed.update(_variables(eqn.invars))

    # The equations that no replicate affects, then those of the three stages.
    parts: list[list[core.JaxprEqn]] = [[], [], [], []]
    for eqn in whole.eqns:
        if late.isdisjoint(eqn.outvars):
            parts[0 if varying.isdisjoint(eqn.outvars) else 1].append(eqn)
        else:
            parts[3 if needed.isdisjoint(eqn.outvars) else 2].append(eqn)
    if not parts[1] or not parts[2]:
        return None

    # Values are listed in the order of their first use, which is alike in equal stages.
    made = [{var for eqn in part for var in eqn.outvars} for part in parts]
    made[0].update(shared)
    reads = [_variables(atom for eqn in part for atom in eqn.invars) for part in parts]
    reads[3] = _variables([*reads[3], *whole.outvars])
    gives = [
        [var for var in _variables(sum(reads[i + 1 :], [])) if var in made[i]] for i in range(3)
    ]
    wanted = set(gives[2])
    gives[2] = [var for eqn in parts[2] for var in eqn.outvars if var in wanted]
    fixed, handed = gives[0], [*gives[1], *gives[2]]
    stages = []
    for i, outputs in enumerate([*gives[1:], list[Any](whole.outvars)], 1):
        own = [var for var in reads[i] if var not in made[i] and var in handed]
        given = [var for var in reads[i] if var in made[0]]
        stage = part_of(
            program, [index, *own], given, outputs, parts[i], i == 3, i == 2 or _is_heavy(parts[i])
        )
        stages.append(Stage(stage, list(map(handed.index, own)), list(map(fixed.index, given))))
    return Stages(
        part_of(program, [index], shared, fixed, parts[0], False, _is_heavy(parts[0])), stages
    )
