"""Names for a grid's values and folders for its scenarios, the same in every process."""

import contextlib
import enum
import functools
import hashlib
import inspect
import itertools
import json
import linecache
import pathlib
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

Grid: TypeAlias = Mapping[str, Sequence[Any] | Mapping[str, Any]] | Sequence[Mapping[str, Any]]

_DEPTH = 4
_LABEL = "scenario.json"


class Level(NamedTuple):
    """One value of a grid, how the table shows it, and the text that identifies it."""

    value: Any
    shown: Any
    identity: str


def as_scenarios(grid: Grid, columns: Collection[str]) -> list[dict[str, Level]]:
    """List the scenarios of a product, or of a list; no setting may be named in ``columns``."""
    if isinstance(grid, Mapping):
        axes = [_axis(name, values) for name, values in grid.items()]
        found = [dict(zip(grid, one, strict=True)) for one in itertools.product(*axes)]
    elif isinstance(grid, Sequence) and grid and all(isinstance(one, Mapping) for one in grid):
        found = [{} for _ in grid]
        for name in dict.fromkeys(name for one in grid for name in one):
            values = {i: one[name] for i, one in enumerate(grid) if name in one}
            plain = {i: v.item() if isinstance(v, np.generic) else v for i, v in values.items()}
            keys = {
                i: repr(v) if isinstance(v, str | int | float) else id(v) for i, v in plain.items()
            }
            distinct = {keys[i]: value for i, value in plain.items()}
            named = dict(zip(distinct, levels(list(distinct.values())), strict=True))
            for i, key in keys.items():
                found[i][name] = named[key]
    else:
        raise ValueError("grid must be a dict of lists of values, or a list of dicts of values.")
    for name in {name for one in found for name in one}.intersection(columns):
        raise ValueError(f"grid uses the name {name!r}, a column of the table; rename it.")
    return found


def _axis(name: str, values: Any) -> list[Level]:
    if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
        raise ValueError(f"grid[{name!r}] must be a list of at least one value.")
    if isinstance(values, Mapping):
        return [Level(value, shown, repr(shown)) for shown, value in values.items()]
    return levels(np.asarray(values).tolist() if hasattr(values, "__array__") else values)


def levels(values: Sequence[Any]) -> list[Level]:
    """Name the values of one setting. A function shows as its name, if that tells it apart."""
    names = [getattr(value, "__name__", None) for value in values]
    texts, result = list(map(_describe, values)), []
    for i, (value, name, text) in enumerate(zip(values, names, texts, strict=True)):
        earlier = texts[:i].count(text)
        identity = f"{text} #{earlier + 1}" if earlier else text
        if name and name != "<lambda>" and names.count(name) == 1:
            shown = name
        else:
            shown = identity if name or isinstance(value, functools.partial) else value
        result.append(Level(value, shown, identity))
    return result


def subfolder(root: pathlib.Path, scenario: dict[str, Level], taken: set[str]) -> pathlib.Path:
    """Return a scenario's folder: one that version 0.1 made, unless it is already ``taken``."""
    old = {name: getattr(level.value, "__name__", level.value) for name, level in scenario.items()}
    name = "scenario-" + _digest(repr(sorted(old.items())))
    if name in taken or not (root / name).exists():
        text = ",".join(f"{name}={scenario[name].identity}" for name in sorted(scenario))
        readable = re.sub(r"[^\w=,.+-]+", "_", text.replace("'", ""), flags=re.ASCII)
        name = f"{readable[:80] or 'scenario'}-{_digest(text)}"
    taken.add(name)
    return root / name


def label_folder(folder: pathlib.Path, shown: dict[str, Any], place: int) -> None:
    """Leave a scenario's values and its place in the grid for ``load_checkpoint``."""
    label = {"place": place, "values": shown}
    # The run itself says what is wrong with a folder that cannot be written.
    with contextlib.suppress(OSError):
        if folder_label(folder) is None:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / _LABEL).write_text(json.dumps(label, default=_describe), encoding="utf-8")


def folder_label(folder: pathlib.Path) -> tuple[int, dict[str, Any]] | None:
    """Return that place and those values, if they are there and whole."""
    try:
        label = json.loads((folder / _LABEL).read_text(encoding="utf-8"))
        return int(label["place"]), dict(label["values"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _digest(text: str | bytes) -> str:
    return hashlib.sha256(text.encode() if isinstance(text, str) else text).hexdigest()[:16]


def _describe(value: Any, depth: int = _DEPTH) -> str:
    """Write a value out without the addresses that its ``repr`` may hold."""

    def call(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> str:
        parts = [_describe(arg, depth - 1) for arg in args]
        parts += [f"{key}={_describe(kwargs[key], depth - 1)}" for key in sorted(kwargs)]
        return f"{name}({', '.join(parts)})" if parts else name

    if isinstance(value, str | int | float | enum.Enum | None):
        return repr(value.item() if isinstance(value, np.generic) else value)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        array = np.asarray(value)
        return repr(array.tolist()) if array.size <= 4 else f"array {_digest(array.tobytes())}"
    if depth == 0:
        return getattr(value, "__name__", type(value).__name__)
    if isinstance(value, functools.partial):
        return call(_describe(value.func, depth - 1), value.args, value.keywords)
    if inspect.isfunction(value) and not hasattr(value, "__wrapped__"):
        name = _source(value) if value.__name__ == "<lambda>" else value.__name__
        return call(name, (), _bound(value))
    if inspect.ismethod(value):
        return f"{_describe(value.__self__, depth - 1)}.{value.__name__}"
    if hasattr(value, "__name__"):
        return str(value.__name__)
    if isinstance(value, list | tuple):
        return call("", value, {}) or "()"
    fields = value if isinstance(value, dict) else getattr(value, "__dict__", None)
    if fields is None:
        return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
    public = {str(key): part for key, part in fields.items() if not str(key).startswith("_")}
    return call(type(value).__name__, (), public)


def _bound(fn: Any) -> dict[str, Any]:
    """Return what a function closes over, and a lambda's defaults, which bind a loop's value."""
    bound = dict(inspect.getclosurevars(fn).nonlocals)
    if fn.__name__ == "<lambda>":
        parameters = inspect.signature(fn).parameters.values()
        bound |= {p.name: p.default for p in parameters if p.default is not p.empty}
    return bound


def _source(fn: Any) -> str:
    """Return a lambda's body as written, or else the names and numbers in it."""
    code = fn.__code__
    spans = [span for span in code.co_positions() if None not in span and span[2:] != (0, 0)]
    lines = [line.encode() for line in linecache.getlines(code.co_filename)]
    if spans and max(span[1] for span in spans) <= len(lines):
        first, start = min((span[0], span[2]) for span in spans)
        last, stop = max((span[1], span[3]) for span in spans)
        body = b"".join([*lines[first - 1 : last - 1], lines[last - 1][:stop]])[start:]
        return "lambda: " + " ".join(body.decode(errors="replace").split())
    constants = [repr(one) for one in code.co_consts if isinstance(one, str | int | float)]
    return "lambda: " + " ".join([*code.co_names, *constants])
