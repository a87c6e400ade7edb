"""Resuming a study from its checkpoint, and reading one."""

import contextlib
import functools
import json
import os
import pathlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxreg._base import Array
from jaxreg._base.status import warn
from jaxreg.montecarlo.checkpoint._fingerprint import (
    comes_out_again,
    describe,
    difference,
    shared_outputs,
)
from jaxreg.montecarlo.checkpoint._leader import Leader
from jaxreg.montecarlo.checkpoint._store import Block, CheckpointError, Store, decode
from jaxreg.montecarlo.engine._blocks import Runner
from jaxreg.montecarlo.engine._job import Job
from jaxreg.montecarlo.engine._summary import finish, merge

_PROBE = 32
"""Replicates that are kept, and run again on every resume, to recognise a study."""
_CONTINUED = "continued"
"""The subfolder in which a study goes on once jaxreg's own results have gained fields."""
_STILL_READ = "Use another folder; jaxreg.load_checkpoint still reads this one."


def read_checkpoint(folder: str | os.PathLike[str]) -> Any:
    """Do as ``load_checkpoint`` for one checkpoint."""
    store = Store(folder)
    if (later := Store(store.folder / _CONTINUED)).finished() >= max(store.finished(), 1):
        return read_checkpoint(later.folder)
    manifest = store.manifest()
    if manifest is None or not store.ranges():
        raise CheckpointError(f"{folder} holds no finished replicates.")
    blocks: list[Block] = []
    for span in store.ranges():
        done = blocks[-1].stop if blocks else 0
        found = decode(store.read(span), manifest["outputs"], manifest["reduced"], span)
        if found is None or span[0] != done:
            raise CheckpointError(
                f"{folder} has a missing or damaged chunk at replicate {done}; "
                "run the study again to recompute it."
            )
        blocks += found
    if blocks[-1].stop < (target := store.target() or 0):
        warn(
            f"{folder} holds an unfinished run: {blocks[-1].stop:,} of {target:,} replicates. Run "
            "the study again to finish it.",
            UserWarning,
        )
    names = [output["name"] for output in manifest["outputs"]]
    if not manifest["reduced"]:
        columns = zip(*(block.arrays for block in blocks), strict=True)
        return dict(zip(names, map(np.concatenate, columns), strict=True))
    flags, *rest = functools.reduce(merge, (block.arrays for block in blocks))
    by_name = {name: rest[3 * i : 3 * i + 3] for i, name in enumerate(names)}
    total = [flags, *(array for name in sorted(names) for array in by_name[name])]
    return finish(total, blocks[-1].stop, jax.tree.structure(dict.fromkeys(names, 0)))


def resume(
    folder: str | os.PathLike[str],
    job: Job,
    runner: Runner,
    key: Array,
    names: list[str],
    reduced: bool,
    compute: Callable[[int, int], Iterator[Block]],
) -> Iterator[Block]:
    """Yield all of a study's blocks in order: read where stored, else computed and saved."""
    store, study, leader = Store(folder), describe(job, key, names, reduced), Leader(runner.mesh)

    def replay(count: int) -> Block:
        parts = runner.stream(0, count, lambda start, stop, arrays: arrays[:-1])
        return Block(0, count, [np.concatenate(column) for column in zip(*parts, strict=True)])

    def read(span: tuple[int, int] | None, reduced: bool) -> list[Block] | None:
        return decode(leader.ask(lambda: store.read(span)), study["outputs"], reduced, span)

    def fill(start: int, stop: int) -> Iterator[Block]:
        return _saving(compute(start, stop), store, reduced, leader)

    with contextlib.ExitStack() as stack:

        def open_folder() -> bytes:
            stack.enter_context(store.locked())
            return json.dumps([store.manifest(), store.ranges()]).encode()

        stored, spans = json.loads(leader.ask(open_folder))
        if stored is None:
            probe = replay(min(_PROBE, job.count))
            leader.ask(lambda: store.create(study, probe))
        elif (shared := shared_outputs(stored, study)) is not None:
            kept = decode(
                leader.ask(lambda: store.read(None)), stored["outputs"], reduced=False, span=None
            )
            _recognise_in_part(folder, stored, shared, kept, replay)
            later = store.folder / _CONTINUED
            yield from resume(later, job, runner, key, names, reduced, compute)
            return
        elif reason := difference(stored, study):
            raise CheckpointError(f"{folder} was written with {reason}. {_STILL_READ}")
        else:
            kept = read(None, reduced=False)
            # The first stacked chunk holds the same replicates as a damaged probe did.
            first = None if kept or reduced or not spans or spans[0][0] else tuple(spans[0])
            probe = _recognise(
                folder, stored, study, kept or (first and read(first, reduced=False)), replay
            )
            if kept is None:
                leader.ask(lambda: store.save_probe(probe))
        leader.ask(lambda: store.set_target(job.count))

        done = 0
        for start, stop in spans:
            if start >= job.count:
                break
            if start < done:
                continue
            blocks = read((start, stop), reduced)
            if blocks is None:
                leader.ask(functools.partial(store.discard, (start, stop)))
                continue
            yield from fill(done, start)
            for block in blocks:
                if block.stop <= job.count:
                    yield block
                elif reduced:
                    # Moments cannot be cut, and the file already covers these replicates.
                    yield from compute(block.start, job.count)
                else:
                    count = job.count - block.start
                    yield Block(block.start, job.count, [x[:count] for x in block.arrays])
            done = stop
        yield from fill(done, job.count)


def _saving(
    blocks: Iterator[Block], store: Store, reduced: bool, leader: Leader
) -> Iterator[Block]:
    """Pass blocks on, saving them as often as a small share of the running time allows."""
    pending: list[Block] = []
    began = due = time.monotonic()

    def flush() -> None:
        full, pending[:] = pending[:], []
        if full:
            store.save(full, reduced)

    def add(block: Block) -> None:
        nonlocal due
        pending.append(block)
        if (now := time.monotonic()) >= due:
            flush()
            # The second term keeps a long run to a modest number of files.
            due = now + min(max(100 * (time.monotonic() - now), (now - began) / 100), 60)

    try:
        for block in blocks:
            leader.ask(functools.partial(add, block))
            yield block
        leader.ask(flush)
    finally:
        # After an interruption the other hosts may no longer be listening.
        flush()


def _recognise_in_part(
    folder: Any, stored: dict, shared: dict[int, int], kept: Any, replay: Callable[[int], Block]
) -> None:
    """Accept a study of whole results with other fields now, if the old ones come out again."""
    names = [stored["outputs"][i]["name"] for i in shared]
    if kept:
        probe = replay(min(kept[0].stop, _PROBE))
        old, new = (
            [kept[0].arrays[i][:_PROBE] for i in shared],
            [probe.arrays[j] for j in shared.values()],
        )
    if not kept or not comes_out_again(names, old, new):
        raise CheckpointError(
            f"{folder} was written with a different function or data, or by a version of jaxreg "
            f"whose numbers were corrected since: its outputs differ. {_STILL_READ}"
        )
    if not Store(pathlib.Path(folder) / _CONTINUED).finished():
        warn(
            f"{folder} holds results that have gained fields in this version of jaxreg. Their "
            f"replicates are computed again, into its subfolder {_CONTINUED}; the old files stay.",
            UserWarning,
        )


def _recognise(
    folder: Any, stored: dict, study: dict, kept: Any, replay: Callable[[int], Block]
) -> Block:
    """Accept a checkpoint only if its first replicates come out again, and return them.

    That catches what a trace cannot show, such as an edit inside a callback.
    """
    traced_alike = all(stored[part] == study[part] for part in ("function", "data"))
    if not kept and not traced_alike:
        raise CheckpointError(
            f"{folder} was written by other versions or devices, and probe.npz, which could vouch "
            f"for it, is damaged. {_STILL_READ}"
        )
    probe = replay(min(kept[0].stop, _PROBE) if kept else _PROBE)
    names = [output["name"] for output in study["outputs"]]
    if kept and not comes_out_again(names, [x[:_PROBE] for x in kept[0].arrays], probe.arrays):
        cause = "a different function or data"
        if stored["software"] != study["software"]:
            cause += ", or by a version of jaxreg or JAX whose numbers were corrected since"
        raise CheckpointError(
            f"{folder} was written with {cause}: its first replicates do not come out again. "
            + _STILL_READ
        )
    if not traced_alike:
        warn(
            f"{folder} was written by other versions of JAX or jaxreg, or on other devices. It is "
            f"resumed because its first {probe.stop} replicates come out again; the function is "
            "not otherwise checked.",
            UserWarning,
        )
    return probe
