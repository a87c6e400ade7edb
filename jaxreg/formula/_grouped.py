"""The fits to the groups or windows of a frame."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxreg._base import Array, Data, FitWarning, Result, Status, static
from jaxreg._base.status import FATAL, warn
from jaxreg._inputs import as_choice
from jaxreg._model.inference import t_limits
from jaxreg._model.linear import Scale
from jaxreg._numerics import t_pvalues, t_ratios
from jaxreg.formula._arguments import Arguments
from jaxreg.formula._source import Source
from jaxreg.formula._subsets import Subsets
from jaxreg.report.internal import (
    grouped_coef_frame,
    grouped_frame,
    grouped_rows_frame,
    grouped_summary,
)


@dataclasses.dataclass(eq=False)
class Model:
    """What it takes to make any one of the fits again.

    Attributes:
        run: calls the estimator, and names its result.
        names: those of the coefficients.
        by_coef: whether a prediction follows from the coefficients, any ``intercept`` among them.
        linked: whether it then passes through a link.
    """

    run: Callable[[Any], Any]
    arguments: Arguments
    subsets: Subsets
    names: Sequence[str] = ()
    by_coef: bool = False
    intercept: bool = False
    linked: bool = False

    def fit(self, place: int) -> Any:
        """Fit one group or window by itself."""
        rows = self.subsets.rows(place)
        if not self.arguments.weights[rows].any():
            (label,) = self.subsets.labels[[place]].tolist()
            raise ValueError(f"{label!r} has no complete row of positive weight.")
        return self.run(self.arguments.of_rows(rows))


class GroupedFit(Result):
    """The result of ``formula.fit`` with ``by`` or ``window``: a fit for each of g ``groups``.

    Groups are sorted, or in the order of their categories. There is a window for each row of the
    frame, in its order, which ends at that row. ``fits[label]`` makes one of the fits in full.
    The estimator's other single numbers, such as ``r2``, its ``cov``, and its other values by row,
    such as ``outliers``, are attributes too.

    What a group's rows do not determine is NaN: all of it if they are too few, and otherwise the
    coefficients of a lost level or a constant column, with those that would stand in for them.

    Attributes:
        coef: the coefficients, of all equations in a system.
        stderr: their standard errors; NaN if the estimator has none.
        scale: each fit's standard deviation of an error.
        fitted, residuals: in the frame's order, from each row's group or the window that it ends.
        counts: the complete rows of positive weight in each fit.
        status: each fit's ``Status`` flags.

    >>> fits = jaxreg.formula.fit(jaxreg.ols, "rent ~ area", jaxreg.datasets.rent(), by="heating")
    >>> fits.coef.shape == (len(fits), 2), fits["combi"].coef_names()
    (True, ['intercept', 'area'])
    """

    shown_fields: ClassVar[tuple[str, ...]] = ("coef", "counts")

    coef: Float[Array, "g p"]
    stderr: Float[Array, "g p"]
    scale: Float[Array, " g *m"]
    fitted: Float[Array, " n *m"]
    residuals: Float[Array, " n *m"]
    counts: Int[Array, " g"]
    status: Int[Array, " g"]
    _df: Float[Array, "g p"]
    _per_fit: dict[str, Array]
    _per_row: dict[str, Array]
    _model: Model = static()

    @property
    def groups(self) -> pd.Index:
        """The fits' labels. A window's is its group, if any, and its last time or row."""
        return self._model.subsets.labels

    @property
    def unit(self) -> str:
        """What each fit takes: a ``"group"`` or a ``"window"``."""
        return "group" if self._model.subsets.split.window is None else "window"

    @property
    def tvalues(self) -> Float[Array, "g p"]:
        """The ratios ``coef / stderr``."""
        return t_ratios(self.coef, self.stderr)

    @property
    def pvalues(self) -> Float[Array, "g p"]:
        """Their two-sided p-values, each on its own fit's degrees of freedom."""
        return t_pvalues(self.coef, self.stderr, self._df)

    def conf_int(self, level: Data = 0.95) -> Float[Array, "g p 2"]:
        """Return the limits ``coef -+ t * stderr``."""
        return t_limits(self.coef, self.stderr, self._df, level)

    def coef_names(self) -> list[str]:
        """Name the columns of ``coef``."""
        return list(self._model.names)

    def coef_frame(self, backend: str = "pandas", *, level: Data = 0.95) -> Any:
        """Return the columns of a fit's ``coef_frame``, with a row for each group and term."""
        return grouped_coef_frame(self, backend, level)

    def group_frame(self, backend: str = "pandas") -> Any:
        """Return a frame with a row for each fit: its ``counts``, ``status`` and single numbers."""
        return grouped_frame(self, {"scale": self.scale, **self._per_fit}, backend)

    def to_frame(self, backend: str = "pandas") -> Any:
        """Return the fitted values, residuals and other values by row, labelled as the frame."""
        columns = {"fitted": self.fitted, "residuals": self.residuals, **self._per_row}
        return grouped_rows_frame(self, columns, backend)

    def summary(self) -> Any:
        """Return a table of each fit's coefficients, which also tells of the flags."""
        return grouped_summary(self)

    def predict(self, frame: Any, *, scale: Scale = "response") -> Array:
        """Return the means at a new frame's rows, each by its group's fit or last window.

        A row gets NaN if its group is new or has no fit, or if that cannot determine its mean.
        ``scale="link"`` gives the linear predictor.
        """
        source, subsets = Source(frame), self._model.subsets
        on_link = as_choice("scale", scale, ("response", "link")) == "link"
        places, unseen = subsets.predictors(source)
        data = self._model.arguments.encoder(source.frame)
        status = np.where(places < 0, Status.TOO_FEW_ROWS, np.asarray(self.status)[places])
        # A single fit would repeat its flags, and number the new rows within its group.
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            means = self._means(data, _new_options(self._model, source), places, status, on_link)
        complete = ~_any_nan(data) & ((places >= 0) | unseen)
        for row in np.flatnonzero(unknown := complete & _any_nan(means))[:1]:
            cause = "its group's fit cannot determine its mean"
            warn(
                f"predict: {unknown.sum()} of {len(source)} rows are NaN, first {source.row(row)}: "
                f"{'its group is new' if unseen[row] else cause}.",
                FitWarning,
            )
        return jax.device_put(means)

    def _means(
        self, data: Any, options: dict, places: np.ndarray, status: np.ndarray, on_link: bool
    ) -> np.ndarray:
        model = self._model
        means = np.full((len(places), *self.fitted.shape[1:]), np.nan, self.fitted.dtype)
        # Only a flagged fit's own rows can tell which means it determines.
        easy = (status == 0) & model.by_coef
        if easy.any():
            coef = np.asarray(self.coef)[places[easy]]
            eta = np.einsum("ij,ij->i", data[easy], coef[:, int(model.intercept) :])
            eta += coef[:, 0] if model.intercept else 0
            eta += options["offset"][easy] if "offset" in options else 0
            if model.linked and not on_link:
                smallest = places[easy][np.argmin(np.asarray(self.counts)[places[easy]])]
                eta = model.fit(smallest).inverse_link(eta)
            means[easy] = eta
        rest = np.flatnonzero(~easy & (status & FATAL.value == 0))
        for place, members in pd.Series(rest).groupby(places[rest]):
            rows = members.to_numpy()
            own, more = jax.tree.map(lambda a, rows=rows: a.take(rows, axis=0), (data, options))
            own = own if model.arguments.encoder.layout == "partial" else (own,)
            more |= {"scale": "link"} if on_link and model.linked else {}
            means[rows] = model.fit(place).predict(*own, **more)
        return means

    def __len__(self) -> int:
        return len(self.groups)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.groups)

    def __getitem__(self, label: Any) -> Any:
        return self._model.fit(self._model.subsets.find(label))

    def __getattr__(self, name: str) -> Array:
        kept = {} if name.startswith("_") else self._per_fit | self._per_row
        if name not in kept:
            raise AttributeError(f"A GroupedFit has no {name!r}; fits[label] gives one whole fit.")
        return kept[name]

    def _repr_html_(self) -> str | None:
        return self.summary()._repr_html_()


def _new_options(model: Model, source: Source) -> dict[str, Any]:
    """Read what a prediction needs of a new frame beside its regressors."""
    encoder, options = model.arguments.encoder, {}
    for name in ("absorb", "offset"):
        if model.arguments.call.options.get(name) is not None:
            read = encoder.absorbed_in if name == "absorb" else encoder.offset_in
            if (found := read(source.frame)) is None:
                raise ValueError(
                    f"New rows need their {name} too; name its column when fitting, or pass it to "
                    "fits[label].predict."
                )
            options[name] = found
    return options


def _any_nan(arrays: Any) -> np.ndarray:
    return np.isnan(np.column_stack(jax.tree.leaves(arrays))).any(axis=1)
