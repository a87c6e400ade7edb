"""Traced and compiled programs, kept on disk between processes.

The environment variable ``JAXREG_CACHE`` names the folder, or is ``off``. Whatever goes wrong
here costs time only: a value that cannot be read or written counts as absent.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import io
import os
import pathlib
import pickle
import platform
import sys
import tempfile
import zlib
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.extend import core

from jaxreg._runtime.naming import name_of
from jaxreg._runtime.platform import cores

LIMIT = 2**29
"""The most bytes kept; the entries that were used longest ago go first."""
_SUFFIX = ".jaxreg"
_PACKAGE = pathlib.Path(__file__).parents[1]


def folder() -> pathlib.Path | None:
    """Return the cache's folder, which may not exist yet; None if the cache is off."""
    given = os.environ.get("JAXREG_CACHE")
    if given is not None:
        return None if given.lower() in ("", "0", "off") else pathlib.Path(given).expanduser()
    usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA")}
    base = os.environ.get("XDG_CACHE_HOME") or usual.get(sys.platform) or "~/.cache"
    path = pathlib.Path(os.path.expanduser(base), "jaxreg")
    return path if path.is_absolute() else None


def entry(*parts: Any) -> pathlib.Path | None:
    """Return the file for a program that ``parts`` identify; None if it cannot be kept.

    The name also covers this package's source, the software, JAX's settings and the hardware.
    """
    if (path := folder()) is None or (software := _software()) is None:
        return None
    if (program := name_of(parts)).foreign:
        return None
    settings = sorted(
        (name, repr(value)) for name, value in jax.config.values.items() if "cache" not in name
    )
    device = jax.local_devices()[0]
    hardware = device.id, device.device_kind, device.client.platform_version, _processor()
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    text = repr((software, settings, hardware, flags, program.digest))
    return path / (hashlib.sha256(text.encode()).hexdigest()[:40] + _SUFFIX)


def load(path: pathlib.Path | None) -> Any:
    """Return what ``store`` put there, or None."""
    with contextlib.suppress(Exception):
        if path is not None and _is_private(path.parent):
            data = path.read_bytes()
            if _checksum(path, data[32:]) == data[:32]:
                with contextlib.suppress(OSError):
                    os.utime(path)
                return pickle.loads(zlib.decompress(data[32:]))
    return None


def store(path: pathlib.Path | None, value: Any) -> None:
    """Keep a value, in such a way that another process sees all of it or nothing."""
    with contextlib.suppress(Exception):
        if path is None or _source_files() != _AT_IMPORT:
            return
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(path.parent):
            return
        _Pickler(pickled := io.BytesIO()).dump(value)
        data = zlib.compress(pickled.getvalue(), 1)
        handle, partial = tempfile.mkstemp(_SUFFIX, "partial-", path.parent)
        with open(handle, "wb") as file:
            file.write(_checksum(path, data) + data)
        os.replace(partial, path)
        _trim(path.parent)


def _checksum(path: pathlib.Path, data: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + data).digest()


def _is_private(path: pathlib.Path) -> bool:
    """Tell whether only this user can write to a folder; loading an entry runs its code."""
    status = path.stat()
    return not hasattr(os, "geteuid") or (
        status.st_uid == os.geteuid() and not status.st_mode & 0o22
    )


def _trim(path: pathlib.Path) -> None:
    entries = [(file.stat(), file) for file in os.scandir(path) if file.name.endswith(_SUFFIX)]
    excess = sum(status.st_size for status, _ in entries) - LIMIT
    for status, file in sorted(entries, key=lambda pair: pair[0].st_mtime):
        if excess <= 0:
            return
        os.unlink(file)
        excess -= status.st_size


def _source_files() -> list[tuple[str, int, int]]:
    found = []
    for root, folders, names in os.walk(_PACKAGE):
        folders[:] = [name for name in folders if name != "__pycache__"]
        for name in names:
            with contextlib.suppress(OSError):
                status = os.stat(file := os.path.join(root, name))
                found.append((file, status.st_size, status.st_mtime_ns))
    return sorted(found)


_AT_IMPORT = _source_files()


@functools.cache
def _software() -> tuple | None:
    """Identify the code that runs; None if the files are no longer those that were imported."""
    digest = hashlib.sha256()
    try:
        for file, *_ in _AT_IMPORT:
            digest.update(
                os.path.relpath(file, _PACKAGE).encode() + pathlib.Path(file).read_bytes()
            )
    except OSError:
        return None
    if not _AT_IMPORT or _source_files() != _AT_IMPORT:
        return None
    # The code of optax is part of the traces of the solvers that call it.
    optax = [found.version for found in importlib.metadata.distributions(name="optax")]
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__, optax
    return digest.hexdigest(), versions


@functools.cache
def _processor() -> tuple[str, ...]:
    """Describe the processor, whose instruction sets and cores the compiled code relies on."""
    try:
        first = pathlib.Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:
        # Where the instruction sets are not listed, each machine keeps to its own entries.
        first = [f"model {platform.node()} {platform.processor()}"]
    kept = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU ", "isa", "cpu\t")
    return platform.machine(), str(cores()), *(line for line in first if line.startswith(kept))


class _Pickler(pickle.Pickler):
    """Stores JAX's public primitives by name."""

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, core.Primitive):
            return NotImplemented
        return _primitive, (next(k for k, v in vars(core.primitives).items() if v is value),)


def _primitive(name: str) -> core.Primitive:
    return getattr(core.primitives, name)
