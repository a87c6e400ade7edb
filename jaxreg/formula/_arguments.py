"""An estimator's arguments for some of a frame's rows: one set of them, or a padded stack."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxreg._base import Clusters
from jaxreg._inputs import as_clusters, same_rows
from jaxreg._inputs.conversion import as_numeric
from jaxreg._inputs.periods import as_periods
from jaxreg.formula._copies import has_random_effects

if TYPE_CHECKING:
    from jaxreg.formula._fit import Call

_FEWEST_LEVELS = 4


class Arguments:
    """A call whose data, and any other argument with an entry for each row, can be cut by rows.

    Attributes:
        call: the whole frame's.
        weights: ``(n,)``; 0 in the rows that miss a value.
        settings: the floats among the arguments by their place, which a batch takes as values so
            that new ones compile nothing.
        width: about how many numbers there are in a row.
    """

    def __init__(self, call: "Call", n: int) -> None:
        options, unchecked = dict(call.options), np.zeros(n)
        weights = options.pop("weights", None)
        self.call = call
        self.weights = np.asarray(np.ones(n) if weights is None else weights, self.encoder.dtype)
        if options.get("cov_type") == "HAC" and options.get("time") is not None:
            options["time"] = as_periods(options["time"], unchecked)  # type: ignore[arg-type]
        named = dict(enumerate(call.data)), dict(enumerate(call.args)), options
        pairs, self._tree = jax.tree.flatten_with_path(named, is_leaf=_is_one_argument)
        self._leaves = [leaf for _, leaf in pairs]
        self.settings = {i: leaf for i, leaf in enumerate(self._leaves) if type(leaf) is float}
        self._arrays: dict[int, np.ndarray] = {}
        self._labels, self._squares, self._effects = set[int](), set[int](), set[int]()
        for i, ((part, entry, *_), leaf) in enumerate(pairs):
            if _length(leaf) != n:
                continue
            name, is_data = entry.key, part.idx == 0
            same_rows(**{"the frame": call.data[0], str(name): leaf})
            if name in ("clusters", "absorb"):
                self._arrays[i] = np.asarray(as_clusters(leaf, unchecked, name=name).codes)  # type: ignore[arg-type]
                self._labels.add(i)
                continue
            self._arrays[i] = np.asarray(as_numeric(str(name), leaf))
            if not is_data and self._arrays[i].shape == (n, n):
                self._squares.add(i)
            if is_data and name == 2 and has_random_effects(call.data):
                self._effects.add(i)
        self.width = sum(array[0].size for array in self._arrays.values())

    @property
    def encoder(self) -> Any:
        """What reads a new frame."""
        return self.call.labels.encode

    def of_rows(self, rows: np.ndarray) -> "Call":
        """Return the call on these rows alone, with their names."""
        own = {i: _cut(self._leaves[i], rows, square=i in self._squares) for i in self._arrays}
        call, whole = self.filled(own, self.weights[rows]), self.call.labels
        if self.call.options.get("weights") is None:
            del call.options["weights"]
        labels = dataclasses.replace(
            whole,
            rows=pd.Index(rows) if whole.rows is None else whole.rows[rows],  # type: ignore[call-overload]
            dropped=0,
            column=lambda name: whole.column(name).iloc[rows],  # type: ignore[misc]
        )
        return call._replace(labels=labels)

    def stacked(self, rows: np.ndarray) -> dict[int, Any]:
        """Return, by their place, the arguments at ``(fits, size)`` rows."""
        own = {
            i: array[rows[:, :, None], rows[:, None]] if i in self._squares else array[rows]
            for i, array in self._arrays.items()
        }
        # A fit pays for its own clusters and random effects, not for those of the whole frame.
        own |= {i: _renumbered(own[i]) for i in self._labels}
        return own | _own_effects({i: own[i] for i in self._effects})

    def filled(self, own: dict[int, Any], weights: Any) -> "Call":
        """Return the call with other arguments in some places."""
        leaves = [own.get(i, leaf) for i, leaf in enumerate(self._leaves)]
        data, args, options = jax.tree.unflatten(self._tree, leaves)
        return self.call._replace(
            data=list(data.values()), args=(*args.values(),), options=options | {"weights": weights}
        )


def _is_one_argument(node: Any) -> bool:
    """Tell a value, such as a list of labels, from a collection of arrays."""
    if type(node) in (tuple, list):
        return not any(_is_array(one) or type(one) is dict for one in node)
    return type(node) is not dict


def _is_array(value: Any) -> bool:
    return bool(getattr(value, "shape", None))


def _length(value: Any) -> int | None:
    return len(value) if isinstance(value, tuple | list) or _is_array(value) else None


def _cut(value: Any, rows: np.ndarray, *, square: bool) -> Any:
    if square:
        return np.asarray(value)[np.ix_(rows, rows)]
    if isinstance(value, tuple | list):
        return [value[row] for row in rows]
    return value.iloc[rows] if hasattr(value, "iloc") else np.asarray(value)[rows]


def _roomy(count: int, most: int) -> int:
    """Round a number of levels up to a power of 2, so that few programs serve all."""
    return min(max(1 << (int(count) - 1).bit_length(), _FEWEST_LEVELS), most)


def _renumbered(codes: np.ndarray) -> Clusters:
    """Number the labels in each row of ``(fits, size)`` codes from 0, keeping -1."""
    order = np.argsort(codes, axis=1)
    changes = np.diff(np.take_along_axis(codes, order, axis=1), axis=1, prepend=-1) != 0
    own = np.empty_like(codes)
    np.put_along_axis(own, order, np.cumsum(changes, axis=1) - 1, axis=1)
    return Clusters(codes=own, count=_roomy(own.max() + 1, codes.shape[1]))  # type: ignore[arg-type]


def _own_effects(blocks: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Drop most of the empty columns of each fit's ``(fits, size, levels)`` blocks of Z."""
    kept = {}
    for i, block in blocks.items():
        # Blocks of one width may be correlated, and must then keep the same columns.
        alike = [one for one in blocks.values() if one.shape == block.shape]
        used = np.any([np.any(one != 0, axis=1) for one in alike], axis=0)
        width = _roomy(int(used.sum(axis=1).max()), block.shape[2])
        columns = np.argsort(~used, axis=1, stable=True)[:, None, :width]
        kept[i] = np.take_along_axis(block, columns, axis=2)
    return kept
