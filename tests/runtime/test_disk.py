"""The programs kept on disk: they spare later processes work, and never change a result."""

import json
import os
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from jaxreg._runtime import disk
from tests.compilations import compilations
from tests.processes import child_environment

X, Y = jaxreg.datasets.stackloss()
SCRIPT = """
import json, jax, numpy as np
events = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **__: events.append(event + " " + fun_name)
)
settings = dict(jax.config.values)
import jaxreg
X, y = jaxreg.datasets.stackloss()
assert settings.items() <= jax.config.values.items()
wide = np.random.default_rng(0).normal(size=(7000, 21)).astype(np.float32)
fits = [
    jaxreg.ols(wide[:, 1:], wide[:, 0]),  # This one is compiled, and calls LAPACK.
    jaxreg.s_estimate(X, y, key=jax.random.key(0)),
]
traced = [event for event in events if "jaxreg_" in event]
fits.append(jaxreg.loo(jaxreg.ols, X, y, chunk_size=4))
compiled = [event for event in events if "backend_compile" in event and "on_device" in event]
print(json.dumps([traced, compiled, [fit.coef.tolist() for fit in fits]]))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXREG_CACHE", str(tmp_path / "cache"))
    jax.clear_caches()
    return tmp_path / "cache"


def afresh(fn=lambda: jaxreg.ols(X, Y).coef):
    """Return a result as a new process would get it, and whether a kernel was traced."""
    jax.clear_caches()
    with compilations("trace_duration") as names:
        return np.asarray(fn()), any(name.startswith("jaxreg_") for name in names)


@pytest.mark.slow
def test_after_two_processes_at_once_a_third_traces_and_compiles_nothing(folder):
    def start():
        environment = child_environment(JAX_DISABLE_MOST_OPTIMIZATIONS="1")
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        return subprocess.Popen([sys.executable, "-c", SCRIPT], env=environment, stdout=-1)

    first, second = (json.loads(p.communicate(timeout=300)[0]) for p in [start(), start()])
    third = json.loads(start().communicate(timeout=300)[0])
    assert first[0] + second[0] and first[1] + second[1]
    assert third == [[], [], first[2]] and second[2] == first[2]
    assert folder.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize("damage", ["flip", "cut", "empty", "swap"])
def test_a_damaged_entry_is_replaced(folder, damage):
    expected, _ = afresh()
    assert afresh()[1] is False
    (file,) = folder.iterdir()
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    if damage == "swap":
        afresh(lambda: jaxreg.ols(X, Y, cov_type="HC0").coef)
        data = next(other for other in folder.iterdir() if other != file).read_bytes()
    file.write_bytes({"cut": data[:100], "empty": b""}.get(damage, data))
    coef, traced = afresh()
    assert traced and np.array_equal(coef, expected) and not afresh()[1]


@pytest.mark.slow
def test_a_folder_that_cannot_be_written_costs_time_only(folder):
    folder.write_text("A file is in the way, which stops even the root user.")
    (first, _), (second, traced) = afresh(), afresh()
    assert traced and np.array_equal(first, second)


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_is_not_trusted(folder):
    afresh()
    folder.chmod(0o777)
    assert afresh()[1]


def test_the_setting_moves_the_cache_or_turns_it_off(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXREG_CACHE", "off")
    afresh()
    assert not list(tmp_path.iterdir())
    monkeypatch.delenv("JAXREG_CACHE")
    afresh()
    assert len(list((tmp_path / "jaxreg").iterdir())) == 1


def test_the_least_used_entries_go_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(disk, "LIMIT", 3500)
    for i in range(5):
        disk.store(disk.entry(i), np.random.default_rng(i).bytes(1000))
        os.utime(disk.entry(i), (i, i))
        (folder / "notes").write_bytes(bytes(9000))
        assert disk.load(disk.entry(0))
    assert [i for i in range(5) if disk.load(disk.entry(i))] == [0, 3, 4]
    assert (folder / "notes").exists()


@pytest.mark.slow
def test_the_key_covers_settings_hardware_and_source(folder, monkeypatch, tmp_path):
    names = [disk.entry()]
    with jax.enable_x64(False):
        names.append(disk.entry())
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false")
    names.append(disk.entry())
    monkeypatch.setattr(disk, "_processor", lambda: ("another",))
    names.append(disk.entry())
    monkeypatch.setattr(disk, "_PACKAGE", shutil.copytree(disk._PACKAGE, tmp_path / "copy"))
    monkeypatch.setattr(disk, "_software", disk._software.__wrapped__)
    (disk._PACKAGE / "linear" / "_ols.py").write_text("edited")
    assert disk.entry() is None, "the files have changed since the import"
    monkeypatch.setattr(disk, "_AT_IMPORT", disk._source_files())
    names.append(disk.entry())
    (record := tmp_path / "optax-99.dist-info").mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: optax\nVersion: 99\n")
    monkeypatch.syspath_prepend(tmp_path)
    names.append(disk.entry())
    assert len(set(names) - {None}) == 6


@pytest.mark.slow
def test_a_slow_call_of_another_program_changes_no_digit(folder, monkeypatch):
    monkeypatch.delenv("JAXREG_NUMPY", raising=False)

    def fit(scale):
        options = {"solver": "proximal", "scale": scale, "max_iter": 10**4}
        return jaxreg.m_estimate(wide[:, 1:], wide.sum(1) ** 3, "huber", **options).coef

    wide = np.random.default_rng(0).normal(size=(2000, 11))
    alone, _ = afresh(lambda: fit(100.0))
    with compilations() as events, pytest.warns(jaxreg.FitWarning):
        afresh(lambda: fit(1e-7))
    assert any("estimate" in name for name in events)
    with compilations() as events:
        np.testing.assert_array_equal(afresh(lambda: fit(100.0))[0], alone)


@pytest.mark.slow
def test_a_users_own_code_and_constants_are_never_mixed_up(folder):
    def loss(factor):
        class Scaled(jaxreg.losses.Huber):
            def weight(self, u):
                return super().weight(factor * u)

        return jaxreg.m_estimate(X, Y, Scaled(1.0), solver="irls", scale=3.0).robust_weights

    assert not np.allclose(afresh(lambda: loss(1))[0], afresh(lambda: loss(0.5))[0])
    for value in (1.0, 2.0):
        table = np.full(5000, value)

        def replicate(key, table=table):
            start = jnp.floor(jax.random.uniform(key))
            return jax.lax.fori_loop(0, 3, lambda i, s: s + jnp.asarray(table)[i], start)

        sums, _ = afresh(lambda: jaxreg.simulate(replicate, jax.random.key(0), 4, chunk_size=2))
        assert np.all(sums == 3 * value)


@pytest.mark.slow
def test_code_from_jaxs_own_cache_spoils_no_later_run(folder, tmp_path):
    script = (
        "import jax, jaxreg; "
        "print(jaxreg.loo(jaxreg.ols, *jaxreg.datasets.stackloss()).coef.tolist())"
    )
    shared = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    printed = {
        subprocess.check_output(
            [sys.executable, "-c", script], env=child_environment(JAXREG_CACHE=own, **shared)
        )
        for own in ("off", str(folder), str(folder))
    }
    assert len(printed) == 1
