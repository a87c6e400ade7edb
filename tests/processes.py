"""Support for tests that start Python processes."""

import os
import pathlib

import jaxreg


def child_environment(**extra):
    """Return an environment in which a child imports the same jaxreg as the tests do."""
    root = str(pathlib.Path(jaxreg.__file__).parents[1])
    return os.environ | {"PYTHONPATH": root, "MPLBACKEND": "Agg"} | extra
