"""The simulated data of tests/reference/glm.R, and what R made of them."""

import json
import pathlib

import numpy as np

R = json.loads((pathlib.Path(__file__).parents[1] / "reference" / "glm.json").read_text())
FRAME = {name: np.array(column) for name, column in R["data"].items()}
X = np.column_stack([FRAME["a"], FRAME["b"], FRAME["g"] == "q", FRAME["g"] == "r"])
OFFSET = np.log(FRAME["t"])


def close(actual, expected, tolerance=1e-7):
    expected = np.asarray(expected, float)
    size = np.max(np.abs(expected[np.isfinite(expected)]), initial=0)
    np.testing.assert_allclose(actual, expected, 0, tolerance * size)
