"""Whole programs from ``benchmarks/programs``, timed from the start of a process to its end."""

import functools
import os
import pathlib
import shutil
import subprocess
import sys
import tempfile
import time

import numpy as np

import jaxreg
from benchmarks.harness import job

PROGRAMS = pathlib.Path(__file__).parents[1] / "programs"
ROUNDS = int(os.environ.get("JAXREG_ROUNDS", 1))


def process(*command, **settings):
    """Return what a command prints, and its wall time and cores."""
    wall, before = time.perf_counter(), os.times()
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    wall, after = time.perf_counter() - wall, os.times()
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr}")
    return done.stdout, wall, (sum(after[2:4]) - sum(before[2:4])) / wall


def compare(run, name, label, peer, floors, *arguments):
    """Time a first run, R and a second run in turn; return what jaxreg and R print."""
    ours, rounds = (sys.executable, PROGRAMS / f"{name}.py"), []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as cache:
            first = process(*ours, JAXREG_CACHE=cache)
            theirs = None, np.nan, np.nan
            if shutil.which("Rscript"):
                theirs = process("Rscript", PROGRAMS / f"{name}.R", *arguments)
            second = process(*ours, JAXREG_CACHE=cache)
        assert second[0] == first[0], "the cache changed the results"
        rounds.append([one[1:] for one in (first, second, theirs)])
    *runs, other = np.median(rounds, axis=0).tolist()
    for kind, times, floor in zip(("first run", "second run"), runs, floors, strict=True):
        run.record(f"{label}, {kind}", *times)
        run.add_peer(peer, *(other if theirs[0] else (None, None)), floor, None)
    return first[0], theirs[0]


STUDIES = {
    "study": ("outliers: 9 scenarios", (2.5, 4)),
    "sizes": ("sizes: 18 scenarios", (3, 5)),
    "clusters": ("clusters: 10 scenarios", (2.5, 5)),
    "columns": ("columns: 18 scenarios", (1.5, 4)),
}


def study(name, run):
    label, floors = STUDIES[name]
    printed = compare(run, name, label, "R with mclapply", floors)
    if printed[1]:
        # The two draw different data, so their means agree to Monte Carlo error.
        ours, theirs = map(_cells, printed)
        assert ours.keys() == theirs.keys()
        for cell, (mean, error) in ours.items():
            other, its_error = theirs[cell]
            assert abs(mean - other) < 4.5 * np.hypot(error, its_error), (cell, mean, other)


for _name in STUDIES:
    job(_name)(functools.partial(study, _name))


def _cells(text):
    """Map each line's scenario and quantity to its mean and Monte Carlo error."""
    rows = [[word.removesuffix(".0") for word in line.split()] for line in text.splitlines()]
    return {tuple(row[:-2]): (float(row[-2]), float(row[-1])) for row in rows}


@job("analysis")
def analysis(run):
    data = pathlib.Path(jaxreg.datasets.__file__).with_name("rent.csv")
    compare(run, "analysis", "analysis of the rent data", "R", (None, None), data)
