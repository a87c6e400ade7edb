"""Holding a checkpoint's folder against other runs, on any file system."""

import contextlib
import errno
import os
import pathlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

_RENEW_SECONDS, STALE_SECONDS = 5, 60
_UNSUPPORTED = {errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL}


class Busy(Exception):
    """Another run holds the folder."""


@contextlib.contextmanager
def locked(folder: pathlib.Path) -> Iterator[None]:
    """Take the system's lock, which ends with its process, or else a lease."""
    with open(folder / "lock", "ab") as handle, contextlib.ExitStack() as stack:
        try:
            _system_lock(handle)
        except (BlockingIOError, PermissionError):
            raise Busy("wait for it") from None
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
            stack.enter_context(_lease(folder / "lease"))
        yield


def _system_lock(handle: Any) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(handle.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextlib.contextmanager
def _lease(path: pathlib.Path) -> Iterator[None]:
    """Keep a file fresh while the run lasts; that of a killed run goes stale."""
    with contextlib.suppress(FileNotFoundError):
        if time.time() - path.stat().st_mtime > STALE_SECONDS:
            path.unlink()
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        raise Busy(f"wait for it, or for {STALE_SECONDS} s if it was killed") from None
    ended = threading.Event()

    def renew() -> None:
        while not ended.wait(_RENEW_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(path)

    threading.Thread(target=renew, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        path.unlink(missing_ok=True)
