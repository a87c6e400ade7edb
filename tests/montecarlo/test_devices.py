import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest

from tests.montecarlo import device_study
from tests.processes import child_environment

pytestmark = pytest.mark.slow

LOOPBACK_ONLY = ["unshare", "--map-root-user", "--net", "--uts"]


@pytest.fixture(scope="module")
def one_device(tmp_path_factory):
    return device_study.results(tmp_path_factory.mktemp("checkpoint"))


def launch(mode, folder, prefix=()):
    command = [*prefix, sys.executable, device_study.__file__, mode, str(folder)]
    environment = {k: v for k, v in child_environment().items() if "proxy" not in k.lower()}
    child = subprocess.Popen(command, env=environment, start_new_session=True)
    try:
        assert child.wait(500) == 0
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)


def assert_matches(path, expected):
    found = np.load(path)
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], 1e-11, 1e-15, err_msg=name)


def test_three_devices_match_one(one_device, tmp_path):
    launch("devices", tmp_path)
    assert_matches(tmp_path / "0.npz", one_device | {"gradient": 3 * np.arange(11.0) ** 2})
    program = (tmp_path / "program.txt").read_text()
    assert "num_partitions=3" in program and " while(" in program
    assert not re.search("all-reduce|all-to-all", program), "a solver loop communicates"


def test_two_processes_match_one(one_device, tmp_path):
    if not shutil.which("unshare") or subprocess.run([*LOOPBACK_ONLY, "true"]).returncode:
        pytest.skip("needs a private network namespace to stay on loopback")
    launch("hosts", tmp_path, LOOPBACK_ONLY)
    for rank in "01":
        assert_matches(tmp_path / f"{rank}.npz", one_device)
