"""The user's path: own transforms and XLA's default flags, in a child process with a time limit."""

import pathlib
import subprocess
import sys

import pytest

from tests.processes import child_environment

pytestmark = pytest.mark.slow

# Every method, nesting and route by size occurs; all their combinations would take hours.
CHECKS = """
nested spline closed 30 1
nested spline shard_map 16 1
nested influence all_closed 8 1
nested influence explicit 64 40
nested influence strict 33 9
nested huber vmap_of_grad 17 3
nested huber shard_map 48 17
nested influence shard_map 9000 2
nested ridge vmap_of_vmap 24 33
nested lasso explicit 12 600
nested lasso shared 12 40
nested lasso in_scan 300 8
nested lts closed 31 4
nested mcd shard_map 20 1
nested mm explicit 64 2
nested local vmap_of_grad 9 1
nested mixed shared 40 5
nested gls strict 21 2
nested sur closed 50 20
nested durbin_watson vmap_of_vmap 15 2
nested forward all_closed 13 1
nested cone shard_map 10 3
at_once
engine_on_mesh Explicit
engine_on_mesh Auto
without_jit
""".strip().splitlines()


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.replace(" ", "-"))
def test_in_a_fresh_process(check):
    script = pathlib.Path(__file__).with_name("sweep.py")
    done = subprocess.run(
        [sys.executable, "-W", "error::DeprecationWarning", script, *check.split()],
        capture_output=True,
        text=True,
        timeout=300,
        env={k: v for k, v in child_environment().items() if not k.startswith(("XLA_", "JAX_"))},
    )
    assert done.returncode == 0, done.stderr[-3000:]
