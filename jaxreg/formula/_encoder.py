"""What a formula fit keeps in order to predict on a new frame."""

import dataclasses
from typing import Any, Literal

import numpy as np

from jaxreg._core.status import warn
from jaxreg.formula._design import Design
from jaxreg.formula._source import Source, is_frame

Layout = Literal["matrix", "curve", "additive", "partial", "system"]


@dataclasses.dataclass(frozen=True)
class Encoder:
    """Turns a frame into what ``predict`` takes; anything else passes as already encoded.

    Attributes:
        components: the names of a mixed model's random terms, which predictions leave out.
    """

    designs: tuple[Design, ...]
    layout: Layout
    dtype: Any
    components: tuple[str, ...] = ()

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
        for name in (name for design in self.designs for name in design.unportable):
            raise ValueError(
                f"{name} depends on the other rows of its frame, so it would mean something else "
                "in a new one. Use center() or scale(), or compute the column beforehand."
            )
        for name in [name for design in self.designs for name in design.anchored][:1]:
            warn(
                f"{name} depends on the first rows of its frame, so these predictions are right "
                "only if the new frame begins with the same. Compute the column beforehand.",
                UserWarning,
            )
        source = Source(frame)
        if len(source) == 0:
            raise ValueError("The frame has no rows.")
        everywhere = np.ones(len(source), bool)
        matrices = [d.matrix(d.read(source), source, everywhere) for d in self.designs]
        return self.arrange([matrix.astype(self.dtype) for matrix in matrices])

    def arrange(self, matrices: list[np.ndarray]) -> Any:
        """Cut the designs' matrices into an estimator's arguments."""
        if self.layout == "system":
            return matrices
        if self.layout == "partial":
            (smoothed,) = self.designs[0].smoothers
            return np.delete(matrices[0], smoothed, axis=1), matrices[0][:, smoothed]
        return matrices[0][:, 0] if self.layout == "curve" else matrices[0]
