"""Resuming a study from its checkpoint, and reading one."""

import contextlib
import functools
import json
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxreg._core import Array
from jaxreg._core.status import warn
from jaxreg.montecarlo._blocks import Blocks
from jaxreg.montecarlo._fingerprint import describe, difference
from jaxreg.montecarlo._job import Job
from jaxreg.montecarlo._store import Block, CheckpointError, Store, decode
from jaxreg.montecarlo._summary import finish, merge

_PROBE = 32
"""Replicates kept to recognise a study after an upgrade has changed its traced form."""


def load_checkpoint(folder: str | os.PathLike[str]) -> Any:
    """Read a checkpoint's finished replicates, from the first on, without its function.

    Returns a dict of stacked NumPy arrays by output name (``"value"`` for a lone array), or
    for a study with ``reduce=True`` the ``MonteCarloSummary`` of such a dict.
    """
    store = Store(folder)
    manifest = store.manifest()
    if manifest is None or not store.ranges():
        raise CheckpointError(f"{folder} holds no finished replicates.")
    blocks: list[Block] = []
    for span in store.ranges():
        done = blocks[-1].stop if blocks else 0
        found = decode(store.read(span), manifest["reduced"], span) if span[0] == done else None
        if found is None:
            raise CheckpointError(
                f"{folder} has a missing or damaged chunk at replicate {done}; "
                "run the study again to recompute it."
            )
        blocks += found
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
    runner: Blocks,
    key: Array,
    names: list[str],
    reduced: bool,
    compute: Callable[[int, int], Iterator[Block]],
) -> Iterator[Block]:
    """Yield all of a study's blocks in order: read where stored, else computed and saved."""
    store, study = Store(folder), describe(job, key, names, reduced)
    hosts = sorted({device.process_index for device in job.plan.mesh.devices})
    leading = jax.process_index() == hosts[0]
    ask = functools.partial(_from_leader, leading=leading, alone=len(hosts) == 1)

    def replay(count: int) -> Block:
        parts = runner.stream(0, count, lambda start, stop, arrays: arrays)
        return Block(0, count, [np.concatenate(column) for column in zip(*parts, strict=True)])

    def fill(start: int, stop: int) -> Iterator[Block]:
        blocks = compute(start, stop)
        return _saving(blocks, store, reduced) if leading else blocks

    with contextlib.ExitStack() as stack:

        def open_folder() -> bytes:
            stack.enter_context(store.locked())
            return json.dumps([store.manifest(), store.ranges()]).encode()

        stored, spans = json.loads(ask(open_folder))
        if stored is None:
            probe = replay(min(_PROBE, job.count))
            if leading:
                store.create(study, probe)
        elif reason := difference(stored, study):
            raise CheckpointError(f"{folder} was written with {reason}. Use another folder.")
        elif any(stored[part] != study[part] for part in ("function", "data")):
            _recognise(folder, decode(ask(lambda: store.read(None)), False, None), replay)

        done = 0
        for start, stop in spans:
            if start >= job.count:
                break
            if start < done:
                continue
            blocks = decode(
                ask(functools.partial(store.read, (start, stop))), reduced, (start, stop)
            )
            if blocks is None:
                if leading:
                    store.discard((start, stop))
                continue
            yield from fill(done, start)
            for block in blocks:
                if block.stop <= job.count:
                    yield block
                elif reduced:
                    # Moments cannot be cut, and the file already covers these replicates.
                    yield from compute(block.start, job.count)
                else:
                    kept = job.count - block.start
                    yield Block(block.start, job.count, [x[:kept] for x in block.arrays])
            done = stop
        yield from fill(done, job.count)


def _saving(blocks: Iterator[Block], store: Store, reduced: bool) -> Iterator[Block]:
    """Pass blocks on, saving them as often as a small share of the running time allows."""
    pending: list[Block] = []
    began = due = time.monotonic()
    try:
        for block in blocks:
            pending.append(block)
            if (now := time.monotonic()) >= due:
                full, pending = pending, []
                store.save(full, reduced)
                # The second term keeps a long run to a modest number of files.
                due = now + min(max(100 * (time.monotonic() - now), (now - began) / 100), 60)
            yield block
    finally:
        if pending:
            store.save(pending, reduced)


def _recognise(folder: Any, probe: list[Block] | None, replay: Callable[[int], Block]) -> None:
    """Accept a checkpoint of other software only if its first replicates come out again."""
    if probe is None:
        raise CheckpointError(f"{folder} was written by other versions, and probe.npz is damaged.")
    for old, new in zip(probe[0].arrays, replay(probe[0].stop).arrays, strict=True):
        tolerance = np.finfo(old.dtype).eps ** 0.5 if old.dtype.kind in "fc" else 0
        size = np.max(np.abs(old[np.isfinite(old)]), initial=0)
        if not np.allclose(new, old, rtol=0, atol=tolerance * size, equal_nan=True):
            raise CheckpointError(
                f"{folder} was written with a different function or data, or by versions of "
                "JAX or jaxreg that gave other results: its first replicates do not come out "
                "again. Use another folder; jaxreg.load_checkpoint still reads this one."
            )
    warn(
        f"{folder} was written by other versions of JAX or jaxreg. It is resumed because its "
        f"first {probe[0].stop} replicates come out again; the function is not otherwise checked.",
        UserWarning,
    )


def _from_leader(action: Callable[[], bytes], *, leading: bool, alone: bool) -> bytes:
    """Let one host touch the disk and tell the others, who then need no shared file system."""
    if alone:
        return action()
    failed, content = False, b""
    if leading:
        try:
            content = action()
        except (CheckpointError, OSError) as error:
            failed, content = True, str(error).encode()
    send = functools.partial(multihost_utils.broadcast_one_to_all, is_source=leading)
    failed, size = send(np.array([failed, len(content)], np.int32))
    if size:
        content = send(np.frombuffer(content.ljust(size), np.uint8)).astype(np.uint8).tobytes()
    if failed:
        raise CheckpointError(content.decode())
    return content
