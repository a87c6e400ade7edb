"""M-estimation and the mean-shift model."""

__all__: list[str] = []
