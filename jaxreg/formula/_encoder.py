"""What a formula fit keeps in order to predict on a new frame."""

import dataclasses
from typing import Any, Literal

import numpy as np

from jaxreg._base.status import warn
from jaxreg.formula._design import Design
from jaxreg.formula._groups import factor
from jaxreg.formula._sample import as_weights
from jaxreg.formula._source import Source, is_frame

Layout = Literal["matrix", "curve", "additive", "partial", "system"]


@dataclasses.dataclass(frozen=True)
class Encoder:
    """Turns a frame into what ``predict`` takes; anything else passes as already encoded.

    Attributes:
        components: the names of a mixed model's random terms, which predictions leave out.
        weights: the name of the column that weighted the fit.
        absorbed: the columns of each absorbed factor.
        offsets: the terms whose sum is the offset.
    """

    designs: tuple[Design, ...]
    layout: Layout
    dtype: Any
    components: tuple[str, ...] = ()
    weights: str | None = None
    absorbed: tuple[tuple[str, ...], ...] = ()
    offsets: Design | None = None

    @property
    def smooth_name(self) -> str | None:
        """The name of a partially linear model's smoothed variable."""
        design = self.designs[0]
        return design.names[next(iter(design.smoothers))] if self.layout == "partial" else None

    def __call__(self, frame: Any) -> Any:
        if not is_frame(frame):
            if self.layout == "partial":
                raise ValueError("Pass a frame with the model's columns, or both Z and x.")
            return frame
        designs = filter(None, (*self.designs, self.offsets))
        reach = {where: name for design in designs for name, where in design.reach.items()}
        if name := reach.get("nowhere"):
            raise ValueError(
                f"{name} depends on the other rows of its frame, so it would mean something else "
                "in a new one. Write it with statistics such as x.mean(), which the fit keeps, or "
                "compute the column beforehand."
            )
        if name := reach.get("same start"):
            warn(
                f"{name} depends on the first rows of its frame, so these predictions are right "
                "only if the new frame begins with the same. Compute the column beforehand.",
                UserWarning,
            )
        source = Source(frame)
        if len(source) == 0:
            raise ValueError("The frame has no rows.")
        return self.arrange([d.matrix(source).astype(self.dtype, copy=False) for d in self.designs])

    def weights_in(self, frame: Any) -> np.ndarray | None:
        """Return a new frame's weights, if it has the column that weighted the fit."""
        if self.weights is None or not is_frame(frame):
            return None
        source = Source(frame)
        return as_weights(self.weights, source) if source.find(self.weights) else None

    def offset_in(self, frame: Any) -> np.ndarray | None:
        """Return a new frame's offset, if the formula has one."""
        if self.offsets is None or not is_frame(frame):
            return None
        return self.offsets.matrix(Source(frame)).sum(axis=1)

    def absorbed_in(self, frame: Any) -> tuple[Any, ...] | None:
        """Return a new frame's labels of each absorbed factor, if the formula names them."""
        if not self.absorbed or not is_frame(frame):
            return None
        return tuple(factor(columns, Source(frame)) for columns in self.absorbed)

    def arrange(self, matrices: list[np.ndarray]) -> Any:
        """Cut the designs' matrices into an estimator's arguments."""
        if self.layout == "system":
            return matrices
        if self.layout == "partial":
            (smoothed,) = self.designs[0].smoothers
            return np.delete(matrices[0], smoothed, axis=1), matrices[0][:, smoothed]
        return matrices[0][:, 0] if self.layout == "curve" else matrices[0]
