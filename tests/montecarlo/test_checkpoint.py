import errno
import functools
import hashlib
import json
import os
import pathlib
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg.montecarlo.checkpoint import _lock, _store
from jaxreg.montecarlo.engine import _pieces
from tests.processes import child_environment

KEY = jax.random.key(7)
HERE = pathlib.Path(__file__).parent


def study(data, power=1):
    return lambda key: {"x": (data * jax.random.normal(key, (3,))) ** power}


DRAW = study(np.arange(3.0))


def run(folder, replicates=200, fn=DRAW, key=KEY, **options):
    return jaxreg.simulate(fn, key, replicates, chunk_size=4, checkpoint=folder, **options)


def assert_identical(actual, expected):
    jax.tree.map(np.testing.assert_array_equal, actual, expected)


@pytest.fixture(autouse=True)
def _several_blocks(monkeypatch):
    monkeypatch.setattr(_pieces, "piece_width", lambda device: 16)


@pytest.fixture
def computed(monkeypatch):
    """The replicates that are computed, not read."""
    seen, compute = [], _pieces.Pieces.compute

    def counting(self, start, stop):
        seen.extend(range(start, stop))
        return compute(self, start, stop)

    monkeypatch.setattr(_pieces.Pieces, "compute", counting)
    return seen


def test_a_rerun_reads_extends_or_shortens(tmp_path, computed):
    expected = run(None, 333)["x"]
    assert_identical(run(tmp_path)["x"], expected[:200])
    computed.clear()
    for replicates in (200, 57, 333):
        assert_identical(run(tmp_path, replicates)["x"], expected[:replicates])
    assert sorted(computed) == sorted([*range(32)] * 3 + [*range(200, 333)])
    assert_identical(jaxreg.load_checkpoint(tmp_path)["x"], expected)


@pytest.mark.slow
def test_a_reduced_study_reads_extends_or_shortens(tmp_path):
    for replicates in (200, 57, 333):
        found, expected = (run(folder, replicates, reduce=True) for folder in (tmp_path, None))
        np.testing.assert_allclose(found.variance["x"], expected.variance["x"], rtol=1e-13)
        assert_identical(found.count, expected.count)
    assert_identical(jaxreg.load_checkpoint(tmp_path), found)


@pytest.mark.parametrize("damage", ["truncate", "empty", "flip", "delete"])
def test_a_damaged_chunk_is_recomputed(tmp_path, computed, damage):
    expected = run(tmp_path)
    path = min(tmp_path.glob("chunk-*"))
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes({"truncate": content[:-9], "flip": content}.get(damage, b""))
    if damage == "delete":
        path.unlink()
    with pytest.raises(jaxreg.CheckpointError, match="damaged chunk at replicate 0"):
        jaxreg.load_checkpoint(tmp_path)
    computed.clear()
    assert_identical(run(tmp_path), expected)
    assert sorted(computed) == sorted([*range(32), *range(int(path.stem.split("-")[2]))])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": jax.random.key(8)}, "different key"),
        ({"fn": study(np.arange(3.0), 3)}, "different function"),
        ({"fn": lambda key: DRAW(key)["x"]}, "different function"),
        ({"fn": study(np.arange(3.0) + 1e-12)}, "different data"),
        ({"reduce": True}, "reduce=False"),
    ],
)
def test_another_study_is_refused_and_changes_nothing(tmp_path, change, message):
    run(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(jaxreg.CheckpointError, match=message):
        run(tmp_path, 300, **change)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_a_second_run_on_the_folder_is_refused(tmp_path):
    with _store.Store(tmp_path).locked(), pytest.raises(jaxreg.CheckpointError, match="in use"):
        run(tmp_path)
    assert_identical(run(tmp_path), run(None))


@pytest.mark.slow
def test_a_full_disk_is_an_error_that_loses_nothing(tmp_path, monkeypatch):
    expected = run(tmp_path)

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(jaxreg.CheckpointError, match="No space"):
        patch.setattr(os, "fsync", full)
        run(tmp_path, 300)
    assert_identical(jaxreg.load_checkpoint(tmp_path), expected)
    assert_identical(run(tmp_path, 300), run(None, 300))


@pytest.mark.parametrize(
    ("manifest", "message"),
    [("{", "damaged"), (json.dumps({"format": "jaxreg checkpoint", "version": 99}), "upgrade")],
)
def test_a_foreign_manifest_is_refused(tmp_path, manifest, message):
    (tmp_path / "manifest.json").write_text(manifest)
    with pytest.raises(jaxreg.CheckpointError, match=message):
        run(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("entry", ["key", "reduced", "outputs", "name", "shape", "software"])
def test_a_manifest_with_a_flipped_bit_in_a_name_is_refused(tmp_path, entry):
    def run():
        return jaxreg.simulate(jax.random.normal, jax.random.key(0), 40, checkpoint=tmp_path)

    run()
    path = tmp_path / "manifest.json"
    path.write_text(path.read_text().replace(f'"{entry}"', f'"{entry.capitalize()}"'))
    for call in (run, lambda: jaxreg.load_checkpoint(tmp_path)):
        with pytest.raises(jaxreg.CheckpointError, match="damaged"):
            call()


def stackloss_study(key):
    X, y = jaxreg.datasets.stackloss()
    fit = jaxreg.ols(X, y + jax.random.normal(key, y.shape))
    return {"coef": fit.coef, "status": fit.status}


@pytest.mark.filterwarnings("ignore:.*written by other versions")
@pytest.mark.parametrize("kind", ["stacked", "reduced"])
def test_version_1_keeps_opening(tmp_path, computed, kind):
    """The stored folders hold 40 replicates of ``stackloss_study``; never regenerate them."""
    folder = shutil.copytree(HERE / "checkpoint_v1" / kind, tmp_path / kind)
    options = {"fn": stackloss_study, "reduce": kind == "reduced"}
    fresh = np.asarray(run(None, 50, fn=stackloss_study)["coef"])
    stored = jaxreg.load_checkpoint(folder)
    computed.clear()
    extended = run(folder, 50, **options)
    assert set(computed) - set(range(32)) == set(range(40, 50))
    for result, expected in ((stored, fresh[:40]), (extended, fresh)):
        if kind == "reduced":
            np.testing.assert_allclose(result.mean["coef"], expected.mean(0), rtol=1e-10)
            np.testing.assert_allclose(result.variance["coef"], expected.var(0, ddof=1), rtol=1e-10)
        else:
            np.testing.assert_allclose(result["coef"], expected, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*written by other versions")
def test_counts_of_fewer_flags_are_joined_with_those_of_all(tmp_path):
    """The stored study counted nine flags, and its continuation counts today's."""
    folder = shutil.copytree(HERE / "checkpoint_v1" / "reduced", tmp_path / "reduced")
    first = folder / "chunk-0000000000-0000000004.npz"
    with np.load(first) as archive:
        arrays = dict(archive)
    assert arrays["array_0"].shape == (1, 9) and len(jaxreg.Status) > 9
    arrays["array_0"][0, 8] = 3
    np.savez(first, **arrays)
    expected = {flag.name: 0 for flag in jaxreg.Status} | {"DEGENERATE": 3}
    assert jaxreg.load_checkpoint(folder).flag_counts == expected
    assert run(folder, 50, fn=stackloss_study, reduce=True).flag_counts == expected
    mixed = jaxreg.load_checkpoint(folder)
    assert mixed.flag_counts == expected and mixed.replicates == 50


def test_after_an_upgrade_another_function_is_still_refused(tmp_path):
    run(tmp_path)
    path = tmp_path / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"software": "older"}))
    with pytest.raises(jaxreg.CheckpointError, match="do not come out again"):
        run(tmp_path, fn=study(np.arange(3.0), 3))


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_run_killed_twenty_times_equals_an_unbroken_one(tmp_path):
    command = [sys.executable, str(HERE / "killed_study.py"), str(tmp_path)]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=600, env=child_environment()
    )
    assert done.returncode == 0, done.stderr
    progress = json.loads(done.stdout)
    for kind in ("stacked", "reduced"):
        assert len(set(progress[kind])) >= 8, "the kills should fall at many different points"
        resumed, unbroken = (np.load(tmp_path / f"{kind}-{n}.npy") for n in ("resumed", "unbroken"))
        np.testing.assert_array_equal(resumed, unbroken)
    assert len(progress["stacked"]) == len(progress["reduced"]) == 20


@pytest.mark.slow
@pytest.mark.parametrize("reduce", [False, True])
def test_no_flipped_bit_gives_a_wrong_number(tmp_path, reduce):
    def pair(key):
        return {"a": jax.random.normal(key), "b": jax.random.uniform(key)}

    run(tmp_path, 8, pair, reduce=reduce)
    store = _store.Store(tmp_path)
    span, outputs = store.ranges()[0], store.manifest()["outputs"]
    content = store.read(span)
    whole = _store.decode(content, outputs, reduce, span)
    for at in range(len(content)):
        damaged = bytearray(content)
        damaged[at] ^= 1
        if (found := _store.decode(bytes(damaged), outputs, reduce, span)) is not None:
            assert_identical(found, whole)


def calling_back(value):
    def on_host(z):
        return np.asarray(0 * z + value)

    return lambda key: jax.pure_callback(
        on_host, jax.ShapeDtypeStruct((), float), jax.random.normal(key), vmap_method="expand_dims"
    )


@pytest.mark.slow
@pytest.mark.parametrize("damaged_probe", [False, True])
def test_an_edit_that_the_trace_cannot_show_is_refused(tmp_path, damaged_probe):
    run(tmp_path, 40, calling_back(1.0))
    if damaged_probe:
        (tmp_path / "probe.npz").unlink()
    with pytest.raises(jaxreg.CheckpointError, match="do not come out again"):
        run(tmp_path, 80, calling_back(2.0))
    assert np.all(run(tmp_path, 80, calling_back(1.0)) == 1)


@pytest.mark.slow
def test_on_other_devices_the_probe_decides(tmp_path):
    expected = run(tmp_path)
    path = tmp_path / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"devices": "8 gpu", "function": ""}))
    with pytest.warns(UserWarning, match="other devices"):
        assert_identical(run(tmp_path), expected)


@pytest.mark.slow
def test_an_unfinished_run_says_so(tmp_path):
    run(tmp_path)
    last = max(tmp_path.glob("chunk-*"))
    last.unlink()
    with pytest.warns(UserWarning, match=f"unfinished run: {int(last.stem.split('-')[1])} of 200"):
        jaxreg.load_checkpoint(tmp_path)


@pytest.mark.slow
def test_a_file_system_without_locks(tmp_path, monkeypatch):
    def unsupported(handle):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(_lock, "_system_lock", unsupported)
    with _store.Store(tmp_path).locked(), pytest.raises(jaxreg.CheckpointError, match="in use"):
        run(tmp_path)
    (tmp_path / "lease").touch()
    os.utime(tmp_path / "lease", (0, 0))  # That of a run which was killed long ago.
    assert_identical(run(tmp_path), run(None))
    assert not (tmp_path / "lease").exists()


def scaled(key, by):
    return by * jax.random.normal(key)


def run_grid(folder, functions):
    return jaxreg.simulate_grid(lambda key, f: f(key), KEY, 40, {"f": functions}, checkpoint=folder)


@pytest.mark.slow
def test_functions_in_a_grid_get_stable_distinct_readable_names(tmp_path):
    def functions():
        loop = [lambda key, by=by: scaled(key, by) for by in (1.0, 3.0)]
        return [functools.partial(scaled, by=2.0), lambda key: jax.random.uniform(key), *loop]

    table = run_grid(tmp_path, functions())
    assert list(table["f"]) == [
        "scaled(by=2.0)",
        "lambda: jax.random.uniform(key)",
        "lambda: scaled(key, by)(by=1.0)",
        "lambda: scaled(key, by)(by=3.0)",
    ]
    assert_identical(run_grid(tmp_path, functions()[::-1])["mean"], table["mean"][::-1])
    assert len(list(tmp_path.iterdir())) == 4 and any(tmp_path.glob("f=scaled_by=2.0*"))


@pytest.mark.slow
def test_a_grid_finds_the_folders_of_version_0_1(tmp_path):
    old = tmp_path / ("scenario-" + hashlib.sha256(b"[('f', 'normal')]").hexdigest()[:16])
    run_grid(tmp_path, [jax.random.normal])
    next(tmp_path.iterdir()).rename(old)
    run_grid(tmp_path, [jax.random.normal])
    assert list(tmp_path.iterdir()) == [old]
