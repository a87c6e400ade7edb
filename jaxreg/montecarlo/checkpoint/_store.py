"""The checkpoint folder, format version 1; docs/checkpoints.md describes it."""

import contextlib
import functools
import io
import json
import os
import pathlib
import re
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxreg._base import Status
from jaxreg.montecarlo.checkpoint import _lock

VERSION = 1
_FORMAT = "jaxreg checkpoint"
_ENTRIES = {"key", "reduced", "outputs", "function", "data", "software"}
_OUTPUT = {"name", "shape", "dtype"}
_CHUNK = re.compile(r"chunk-(\d+)-(\d+)\.npz")


class CheckpointError(RuntimeError):
    """A checkpoint cannot be used or written; the message says why."""


class Block(NamedTuple):
    """Replicates ``start`` to ``stop - 1``: their stacked outputs, or their moments."""

    start: int
    stop: int
    arrays: list[np.ndarray]


class Store:
    """The files of one checkpoint."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = pathlib.Path(folder)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder against other runs."""
        with contextlib.ExitStack() as stack:
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(_lock.locked(self.folder))
            except _lock.Busy as cure:
                raise CheckpointError(
                    f"{self.folder} is in use by another run; {cure}, or use another folder."
                ) from None
            except OSError as error:
                raise self._unwritable(error) from error
            yield

    def manifest(self) -> dict[str, Any] | None:
        """Return the description of the study, or None if the folder holds none yet."""
        path = self.folder / "manifest.json"
        if not path.exists():
            if self.ranges():
                raise CheckpointError(
                    f"{self.folder} has chunks but no manifest.json to vouch for them."
                )
            return None
        try:
            manifest = json.loads(path.read_bytes())
            ours, version = manifest["format"] == _FORMAT, manifest["version"]
            # A flipped bit in the name of an entry leaves valid JSON.
            if ours and version == VERSION:
                outputs = manifest["outputs"]
                ours = _ENTRIES <= set(manifest) and all(_OUTPUT <= set(one) for one in outputs)
        except (ValueError, KeyError, TypeError):
            ours = False
        if not ours:
            raise CheckpointError(f"{path} is damaged or not jaxreg's; use another folder.")
        if version != VERSION:
            raise CheckpointError(f"{self.folder} has format version {version}; upgrade jaxreg.")
        return manifest

    def create(self, study: dict[str, Any], probe: Block) -> None:
        """Describe a new study. The manifest comes last, so it implies the probe."""
        self.save_probe(probe)
        manifest = {"format": _FORMAT, "version": VERSION, **study}
        self._write(
            "manifest.json", lambda file: file.write(json.dumps(manifest, indent=1).encode())
        )

    def save_probe(self, probe: Block) -> None:
        """Keep the first replicates, by which a study is recognised."""
        self._write("probe.npz", functools.partial(_encode, [probe], False))

    def target(self) -> int | None:
        """Return the replicates that the last run asked for, if that is known."""
        try:
            return int((self.folder / "replicates").read_bytes())
        except (OSError, ValueError):
            return None

    def set_target(self, count: int) -> None:
        """Record how many replicates this run asks for."""
        if self.target() != count:
            self._write("replicates", lambda file: file.write(b"%d\n" % count))

    def ranges(self) -> list[tuple[int, int]]:
        """List the ranges of replicates that have a file, in order."""
        found = (_CHUNK.fullmatch(path.name) for path in self.folder.glob("chunk-*.npz"))
        return sorted((int(match[1]), int(match[2])) for match in found if match)

    def finished(self) -> int:
        """Return the end of the last range that has a file."""
        return max((stop for _, stop in self.ranges()), default=0)

    def read(self, span: tuple[int, int] | None) -> bytes:
        """Return the file of a range, or the probe; nothing if it is missing or unreadable."""
        try:
            return (self.folder / (_name(*span) if span else "probe.npz")).read_bytes()
        except PermissionError:
            raise
        except OSError:
            return b""

    def save(self, blocks: list[Block], reduced: bool) -> None:
        """Write consecutive blocks as one file."""
        self._write(
            _name(blocks[0].start, blocks[-1].stop), functools.partial(_encode, blocks, reduced)
        )

    def discard(self, span: tuple[int, int]) -> None:
        """Remove a damaged file."""
        (self.folder / _name(*span)).unlink(missing_ok=True)

    def _write(self, name: str, fill: Callable[[BinaryIO], object]) -> None:
        """Write so that a crash leaves the whole file or none of it."""
        partial = self.folder / "partial.tmp"
        try:
            with open(partial, "wb") as handle:
                fill(handle)
                handle.flush()
                os.fsync(handle.fileno())
            os.replace(partial, self.folder / name)
        except OSError as error:
            with contextlib.suppress(OSError):
                partial.unlink()
            raise self._unwritable(error) from error

    def _unwritable(self, error: OSError) -> CheckpointError:
        return CheckpointError(
            f"Cannot write to {self.folder}: {error.strerror or error}. Finished chunks are "
            "intact; free some space or mend the folder, then run again to resume."
        )


def _encode(blocks: list[Block], reduced: bool, file: BinaryIO) -> None:
    """Pack consecutive blocks as an uncompressed ``.npz`` archive."""
    edges = [blocks[0].start, *(block.stop for block in (blocks if reduced else blocks[-1:]))]
    join: Any = np.stack if reduced else np.concatenate
    columns = zip(*(block.arrays for block in blocks), strict=True)
    arrays: Any = {f"array_{i}": _portable(join(column)) for i, column in enumerate(columns)}
    np.savez(file, edges=np.array(edges, np.int64), **arrays)


def decode(
    content: bytes, outputs: list[dict], reduced: bool, span: tuple[int, int] | None
) -> list[Block] | None:
    """Unpack a file; None unless it is whole, and holds that range of the manifest's outputs."""
    shapes = [tuple(output["shape"]) for output in outputs]
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            if archive.zip.testzip() is not None:
                return None
            edges = archive["edges"].tolist()
            count = 3 * len(shapes) + 1 if reduced else len(shapes)
            arrays = [archive[f"array_{i}"] for i in range(count)]
    except MemoryError:
        raise
    except Exception:  # A damaged directory can make zipfile raise almost anything.
        return None
    if span and (edges[0], edges[-1]) != span:
        return None
    if reduced:
        expected = [(len(edges) - 1, *shape) for shape in shapes for _ in range(3)]
    else:
        expected = [(edges[-1] - edges[0], *shape) for shape in shapes]
    if [array.shape for array in arrays[reduced:]] != expected:
        return None
    if not reduced:
        return [Block(edges[0], edges[-1], arrays)]
    if arrays[0].ndim != 2 or len(arrays[0]) != len(edges) - 1:
        return None
    arrays[0] = _by_known_flag(arrays[0])
    return [Block(edges[i], edges[i + 1], [x[i] for x in arrays]) for i in range(len(edges) - 1)]


def _by_known_flag(counts: np.ndarray) -> np.ndarray:
    """Give stored ``(blocks, flags)`` counts a column for each of today's flags.

    Flags are only ever added, at the end, and no stored replicate had one that did not yet exist.
    """
    return np.pad(counts, ((0, 0), (0, max(len(Status) - counts.shape[1], 0))))[:, : len(Status)]


def _portable(array: np.ndarray) -> np.ndarray:
    """Widen types that NumPy's format lacks, such as bfloat16, without loss."""
    return array.astype(np.float32) if array.dtype.kind == "V" else array


def _name(start: int, stop: int) -> str:
    return f"chunk-{start:010d}-{stop:010d}.npz"
