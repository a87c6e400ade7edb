"""Means and rates with Monte Carlo standard errors, in which failed replicates are counted."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._base import Data, Result, Scalar, Status, is_eager, scoped
from jaxreg._inputs import same_rows
from jaxreg.montecarlo.engine._arguments import is_table, unwrapped

Moments = list[Any]
"""Replicates per status flag; then, for each output, its count, mean and sum of squares."""


class MonteCarloSummary(Result):
    """A summary over replicates; its first five fields have the structure of one result.

    A replicate fails as a whole if its status is not 0, and in one entry if that is NaN.

    Attributes:
        mean: the mean over replicates that did not fail; for a mask, its rate.
        variance: their sample variance.
        stderr: ``mcse``, the Monte Carlo standard error of the mean, ``sqrt(variance / count)``.
            A bootstrap's standard error is ``sqrt(variance)``; see ``bootstrap_interval``.
        count: how many replicates entered the mean.
        failed: how many did not.
        replicates: the total.
        flag_counts: replicates that carried each status flag, by its name.
    """

    mean: Any
    variance: Any
    stderr: Any
    count: Any
    failed: Any
    replicates: Scalar
    flag_counts: dict[str, Scalar]

    @property
    def mcse(self) -> Any:
        """The Monte Carlo standard error ``stderr``, by the name that it has in other results."""
        return self.stderr

    def records(self) -> Iterator[dict[str, Any]]:
        """Yield one record for each number in a result."""
        names = ("mean", "stderr", "variance", "count", "failed")
        columns = [jax.tree.leaves(getattr(self, name)) for name in names]
        for label, *arrays in zip(leaf_names(self.mean), *columns, strict=True):
            if not is_status(label):
                for index in np.ndindex(np.shape(arrays[0])):
                    values = (np.asarray(array)[index].item() for array in arrays)
                    quantity = label + (str(list(index)) if index else "")
                    yield {"quantity": quantity, **dict(zip(names, values, strict=True))}

    def __repr__(self) -> str:
        if isinstance(self.replicates, jax.core.Tracer) or np.ndim(self.replicates):
            return super().__repr__()
        failed = max((int(np.max(x, initial=0)) for x in jax.tree.leaves(self.failed)), default=0)
        flags = "".join(f", {name}={n}" for name, n in self.flag_counts.items() if n)
        lines = [f"MonteCarloSummary(replicates={self.replicates}, failed={failed}{flags})"]
        for record in self.records():
            if len(lines) > 12:
                return "\n".join([*lines, "  ..."])
            text = "  {quantity}: mean {mean:.4g} (Monte Carlo error {stderr:.2g}), sd {sd:.4g}"
            lines.append(text.format(**record, sd=record["variance"] ** 0.5))
        return "\n".join(lines)


@scoped
def summarize(results: Any, *, status: Data | None = None) -> MonteCarloSummary:
    """Summarise stacked results over their first axis, leaving out and counting failures.

    See Morris, White and Crowther (2019).

    Args:
        results: a pytree from ``simulate``, ``batch`` or a refit function. Every field or dict
            entry named ``status``, itself an array or a pytree of them, marks failed replicates.
            Return it beside masks, which have no NaN to show a failure.
        status: ``(replicates,)`` flags, if they are not in ``results``.

    >>> jaxreg.summarize({"slope": np.array([1.0, 3.0, 9.0]), "status": np.array([0, 0, 16])})
    MonteCarloSummary(replicates=3, failed=1, NOT_CONVERGED=1)
      slope: mean 2 (Monte Carlo error 1), sd 1.414
    """
    same_replicates(results=results, status=status)
    xp: Any = np if is_eager() else jnp
    leaves, tree = jax.tree.flatten(results)
    arrays = [xp.asarray(leaf if xp is np else unwrapped(leaf)) for leaf in leaves]
    extra = [xp.asarray(one) for one in jax.tree.leaves(status, is_leaf=is_table)]
    sizes = {array.shape[:1] for array in arrays + extra}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise ValueError(
            "results must be arrays with the same, positive, number of replicates on their first "
            f"axis; got shapes {[array.shape for array in arrays + extra]}."
        )
    return finish(moments(arrays, leaf_names(results), extra, xp), len(arrays[0]), tree, xp)


def same_replicates(**trees: Any) -> None:
    """Refuse columns, anywhere in these pytrees, whose row labels disagree."""
    leaves = jax.tree.leaves_with_path(trees, is_leaf=is_table)
    same_rows(**{jax.tree_util.keystr(at, simple=True, separator="."): x for at, x in leaves})


def leaf_names(tree: Any) -> list[str]:
    """Name each leaf by its path, such as ``fit.coef``."""
    paths = [path for path, _ in jax.tree.leaves_with_path(tree)]
    return [jax.tree_util.keystr(path, simple=True, separator=".") or "value" for path in paths]


def is_status(name: str) -> bool:
    """Tell whether a leaf is named status, or lies anywhere under an entry that is."""
    return "status" in name.split(".")


def moments(arrays: Sequence, names: Sequence[str], extra: Sequence = (), xp: Any = np) -> Moments:
    """Reduce a block of replicates; on the host this is in float64 whatever their precision."""
    replicates = len(arrays[0])
    statuses = [*extra, *(x for x, name in zip(arrays, names, strict=True) if is_status(name))]
    status = xp.zeros(replicates, np.int32)
    for one in statuses:
        status = status | xp.bitwise_or.reduce(one.astype(np.int32).reshape(replicates, -1), axis=1)
    result = [xp.stack([xp.count_nonzero(status & flag.value) for flag in Status])]
    for array in arrays:
        values = array.astype(float if xp is np else jnp.result_type(array, float))
        good = ~xp.isnan(values) & (status == 0).reshape((-1,) + (1,) * (array.ndim - 1))
        count = xp.sum(good, axis=0)
        with np.errstate(invalid="ignore"):
            mean = xp.sum(xp.where(good, values, 0), axis=0) / xp.maximum(count, 1)
            squares = xp.sum(xp.where(good, values - mean[None], 0) ** 2, axis=0)
        result += [count, mean, squares]
    return result


def merge(left: Moments, right: Moments) -> Moments:
    """Combine two blocks' moments without cancellation (Chan, Golub and LeVeque's update)."""
    result = [left[0] + right[0]]
    for i in range(1, len(left), 3):
        (m, a, s), (n, b, t) = left[i : i + 3], right[i : i + 3]
        share = n / np.maximum(m + n, 1)
        with np.errstate(invalid="ignore"):
            mean = np.where(np.isfinite(a + b), a + (b - a) * share, a + b)
            result += [m + n, mean, s + t + (b - a) ** 2 * m * share]
    return result


def finish(total: Moments, replicates: int, tree: Any, xp: Any = np) -> MonteCarloSummary:
    """Turn the moments of all replicates into their summary."""
    counts, means, squares = total[1::3], total[2::3], total[3::3]
    variances = [
        xp.where(n > 1, s / xp.maximum(n - 1, 1), xp.nan)
        for n, s in zip(counts, squares, strict=True)
    ]
    errors = [xp.sqrt(v / xp.maximum(n, 1)) for n, v in zip(counts, variances, strict=True)]
    return MonteCarloSummary(
        mean=tree.unflatten(
            [xp.where(n > 0, m, xp.nan) for n, m in zip(counts, means, strict=True)]
        ),
        variance=tree.unflatten(variances),
        stderr=tree.unflatten(errors),
        count=tree.unflatten(counts),
        failed=tree.unflatten([replicates - n for n in counts]),
        replicates=xp.asarray(replicates),
        flag_counts={str(flag.name): n for flag, n in zip(Status, total[0], strict=True)},
    )
