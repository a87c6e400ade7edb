"""The command that compiles for absent devices loads no compiler outside its isolation."""

import subprocess
import sys

import pytest

from benchmarks.compilers import isolation
from tests.processes import child_environment

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("missing", [*isolation.SETTINGS, "TPU_LOG_DIR", None])
def test_a_missing_setting_or_a_network_is_refused(monkeypatch, missing):
    settings = isolation.SETTINGS | {"TPU_LOG_DIR": "logs"}
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(isolation, "_has_routes", lambda: False)
    isolation.require_isolation()
    if missing:
        monkeypatch.delenv(missing)
    else:
        monkeypatch.setattr(isolation, "_has_routes", lambda: True)
    with pytest.raises(SystemExit, match=missing or "has a network"):
        isolation.require_isolation()


def test_nothing_is_started_without_a_network_namespace(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(SystemExit, match="no network"):
        isolation.run(tmp_path, "tpu", ["-c", "pass"])
    assert not list(tmp_path.iterdir())


def test_jax_is_not_imported_before_the_check():
    modules = "sys, benchmarks.compilers.__main__, benchmarks.compilers.child"
    code = f"import {modules}; sys.exit('jax' in sys.modules)"
    assert not subprocess.run([sys.executable, "-c", code], env=child_environment()).returncode
