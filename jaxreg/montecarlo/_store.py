"""The checkpoint folder, format version 1; docs/checkpoints.md describes it."""

import contextlib
import functools
import io
import json
import os
import pathlib
import re
import sys
import zipfile
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np

VERSION = 1
_FORMAT = "jaxreg checkpoint"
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
        """Hold the folder against other runs; the system lets go if this one is killed."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            handle = open(self.folder / "lock", "ab")
        except OSError as error:
            raise self._unwritable(error) from error
        with handle:
            try:
                _lock(handle)
            except (BlockingIOError, PermissionError):
                raise CheckpointError(
                    f"{self.folder} is in use by another run; wait for it, or use another folder."
                ) from None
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
        except (ValueError, KeyError, TypeError):
            ours = False
        if not ours:
            raise CheckpointError(f"{path} is damaged or not jaxreg's; use another folder.")
        if version != VERSION:
            raise CheckpointError(f"{self.folder} has format version {version}; upgrade jaxreg.")
        return manifest

    def create(self, study: dict[str, Any], probe: Block) -> None:
        """Describe a new study. The manifest comes last, so it implies the probe."""
        self._write("probe.npz", functools.partial(_encode, [probe], False))
        manifest = {"format": _FORMAT, "version": VERSION, **study}
        self._write(
            "manifest.json", lambda file: file.write(json.dumps(manifest, indent=1).encode())
        )

    def ranges(self) -> list[tuple[int, int]]:
        """List the ranges of replicates that have a file, in order."""
        found = (_CHUNK.fullmatch(path.name) for path in self.folder.glob("chunk-*.npz"))
        return sorted((int(match[1]), int(match[2])) for match in found if match)

    def read(self, span: tuple[int, int] | None) -> bytes:
        """Return the file of a range, or the probe."""
        return (self.folder / (_name(*span) if span else "probe.npz")).read_bytes()

    def save(self, blocks: list[Block], reduced: bool) -> None:
        """Write consecutive blocks as one file."""
        self._write(
            _name(blocks[0].start, blocks[-1].stop), functools.partial(_encode, blocks, reduced)
        )

    def discard(self, span: tuple[int, int]) -> None:
        """Remove a damaged file."""
        (self.folder / _name(*span)).unlink()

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
    arrays = {f"array_{i}": _portable(join(column)) for i, column in enumerate(columns)}
    np.savez(file, allow_pickle=False, edges=np.array(edges, np.int64), **arrays)


def decode(content: bytes, reduced: bool, span: tuple[int, int] | None) -> list[Block] | None:
    """Unpack a file; None if it is cut short, fails its checksums, or is of another range."""
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            if archive.zip.testzip() is not None:
                return None
            edges = archive["edges"].tolist()
            arrays = [archive[f"array_{i}"] for i in range(len(archive.files) - 1)]
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError, OSError, NotImplementedError):
        return None
    if span and (edges[0], edges[-1]) != span:
        return None
    if not reduced:
        return [Block(edges[0], edges[-1], arrays)]
    return [Block(edges[i], edges[i + 1], [x[i] for x in arrays]) for i in range(len(edges) - 1)]


def _portable(array: np.ndarray) -> np.ndarray:
    """Widen types that NumPy's format lacks, such as bfloat16, without loss."""
    return array.astype(np.float32) if array.dtype.kind == "V" else array


def _name(start: int, stop: int) -> str:
    return f"chunk-{start:010d}-{stop:010d}.npz"


def _lock(handle: Any) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(handle.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
