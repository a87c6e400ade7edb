"""The progress display of an eager run."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

import jax
from tqdm import tqdm

_QUIET_SECONDS = 2


@contextlib.contextmanager
def progress_bar(total: int, progress: bool | None) -> Iterator[Callable[[int], None]]:
    """Yield the function that counts finished replicates.

    By default the bar appears once a run has lasted a while, and never in a log. It is not built
    before then, because that alone would show in the time of a short run.
    """
    wanted = _wanted(progress)
    due = time.monotonic() + (0 if progress else _QUIET_SECONDS)
    bar, done = None, 0

    def advance(count: int) -> None:
        nonlocal bar, done
        done += count
        if bar is not None:
            bar.update(count)
        elif wanted and time.monotonic() >= due:
            bar = tqdm(total=total, initial=done, unit="rep", mininterval=_interval())

    try:
        advance(0)
        yield advance
    finally:
        if bar is not None:
            bar.close()


@contextlib.contextmanager
def compiling(progress: bool | None) -> Iterator[None]:
    """Show for how long the caller has waited for the compiler."""
    if not _wanted(progress):
        yield
        return
    done, start = threading.Event(), time.monotonic()

    def text() -> str:
        return f"compiling, {time.monotonic() - start:.0f} s"

    def show() -> None:
        if progress or not done.wait(_QUIET_SECONDS):
            with tqdm(desc=text(), bar_format="{desc}", leave=False) as line:
                while not done.wait(_interval()):
                    line.set_description_str(text())

    thread = threading.Thread(target=show)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _wanted(progress: bool | None) -> bool:
    watched = _in_terminal() or "ipykernel" in sys.modules
    return (watched if progress is None else progress) and jax.process_index() == 0


def _in_terminal() -> bool:
    return bool(sys.stderr and sys.stderr.isatty())


def _interval() -> float:
    return 0.1 if _in_terminal() else 5
