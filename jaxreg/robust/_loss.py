"""The check of a loss, which every robust fit takes as an object or by name."""

from typing import Any

from jaxreg import losses

_LOSSES = {name.lower(): getattr(losses, name) for name in losses.__all__ if name != "Loss"}


def as_loss(loss: Any, dtype: Any) -> losses.Loss:
    """Check a loss, or build the one of that name with its default constants."""
    if isinstance(loss, str) and loss in _LOSSES:
        loss = _LOSSES[loss]()
    if not isinstance(loss, losses.Loss):
        raise ValueError(
            f"loss must be an instance from jaxreg.losses, such as Huber(1.345), or one of "
            f"{', '.join(map(repr, _LOSSES))}; got {loss!r}."
        )
    return loss.checked(dtype)
