"""Ridge, LASSO and elastic net."""

__all__: list[str] = []
