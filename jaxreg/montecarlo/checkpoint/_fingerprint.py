"""What identifies a study, so that a checkpoint is never continued by a different one."""

import functools
import hashlib
import pathlib
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._base import Array
from jaxreg._base.keys import raw
from jaxreg._runtime.naming import name_of
from jaxreg.montecarlo.engine._job import Job
from jaxreg.montecarlo.engine._program import type_of


def describe(job: Job, key: Array, names: list[str], reduced: bool) -> dict[str, Any]:
    """Return the entries of a study's manifest."""
    return {
        "key": [str(key.dtype), np.asarray(raw(key)).tolist()],
        "reduced": reduced,
        "outputs": [
            {"name": name, "shape": list(one.shape), "dtype": str(one.dtype)}
            for name, one in zip(names, map(type_of, job.program.outputs), strict=True)
        ],
        "function": job.program.name.digest,
        "data": name_of([*job.given, *job.constants]).digest,
        "software": f"jax {jax.__version__}, jaxreg {_source_digest()}",
        "devices": f"{jax.device_count()} {jax.default_backend()}",
    }


def same_setting(stored: dict[str, Any], current: dict[str, Any]) -> bool:
    """Tell whether software and devices are the same, so that equal studies trace alike."""
    return all(stored.get(part) == current[part] for part in ("software", "devices"))


def difference(stored: dict[str, Any], current: dict[str, Any]) -> str | None:
    """Say how two manifests differ, as far as that can be told without running anything."""
    if stored["key"] != current["key"]:
        return f"a different key ({stored['key'][1]}, not {current['key'][1]})"
    if stored["reduced"] != current["reduced"]:
        return f"reduce={stored['reduced']}"
    if stored["outputs"] != current["outputs"]:
        return "a different function: its outputs have other names, shapes or precision"
    if same_setting(stored, current):
        if stored["function"] != current["function"]:
            return "a different function: its operations, constants or data shapes have changed"
        if stored["data"] != current["data"]:
            return "different data: the values that the function closes over have changed"
    return None


def shared_outputs(stored: dict[str, Any], current: dict[str, Any]) -> dict[int, int] | None:
    """Map the stored public outputs to today's, if another version of jaxreg explains the rest."""
    alike = all(stored[part] == current[part] for part in ("key", "reduced"))
    if (
        not alike
        or stored["software"] == current["software"]
        or stored["outputs"] == current["outputs"]
    ):
        return None
    public = {i: one for i, one in enumerate(stored["outputs"]) if not _is_private(one["name"])}
    # Only a whole result can have changed, and each has a status.
    whole = any(one["name"].split(".")[-1] == "status" for one in public.values())
    if not whole or any(one not in current["outputs"] for one in public.values()):
        return None
    return {i: current["outputs"].index(one) for i, one in public.items()}


def _is_private(name: str) -> bool:
    return any(part.startswith("_") for part in name.split("."))


@functools.cache
def _source_digest() -> str:
    """Identify this build of jaxreg, whose own code is part of every traced function."""
    files = sorted(pathlib.Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:16]


def comes_out_again(names: list[str], stored: list[np.ndarray], new: list[np.ndarray]) -> bool:
    """Tell whether replicates agree to half their digits.

    Rounding alone moves a solver's count of steps, its gap and a fit's private fields, so these
    count only if there is nothing else.
    """
    incidental = [bool(re.search(r"(^|\.)(_|(iterations|gap)$)", name)) for name in names]
    for old, fresh, skip in zip(stored, new, incidental, strict=True):
        if skip and not all(incidental):
            continue
        if old.dtype.kind not in "fc":
            agree = np.array_equal(fresh, old)
        else:
            size = np.max(np.abs(old[np.isfinite(old)]), initial=0)
            tolerance = float(jnp.finfo(fresh.dtype).eps) ** 0.5 * size
            agree = np.allclose(fresh.astype(old.dtype), old, 0, tolerance, equal_nan=True)
        if not agree:
            return False
    return True
