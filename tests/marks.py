import pytest


def slow_unless(quick, *values, id=None):
    """Return one set of parameters, which runs by default only if it is ``quick``."""
    return pytest.param(*values, id=id, marks=() if quick else pytest.mark.slow)
