"""Settings shared by the tests and the docstring examples."""

import gc
import os
import pathlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxreg

jax.config.update("jax_enable_x64", True)
# Tests run on tiny data, so nearly all their time is compilation. Those in tests/transforms run in
# child processes, at XLA's defaults.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 20, 100)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["JAXREG_CACHE"] = "off"
os.environ.setdefault("MPLBACKEND", "agg")


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run the slow tests too")
    parser.addoption("--compiled", action="store_true", help="send everything to XLA")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: runs only with --all, or when it is named")
    if config.option.compiled:
        os.environ["JAXREG_NUMPY"] = "off"


def pytest_collection_modifyitems(config, items):
    """Leave out the slow tests, unless all or particular ones were asked for."""
    named = config.args_source is pytest.Config.ArgsSource.ARGS
    if config.option.all or named or config.option.keyword or config.option.markexpr:
        return
    config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
    items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(autouse=True, scope="session")
def _share_compiled_code(tmp_path_factory):
    """Let modules and workers of one run reuse each other's compilations."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    if jax.config.jax_compilation_cache_dir is None:
        jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    compilation_cache.reset_cache()


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jaxreg=jaxreg)
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Keep traces for later modules, until live executables use too many memory mappings."""
    yield
    mappings = pathlib.Path("/proc/self/maps")
    if not mappings.exists() or mappings.read_bytes().count(b"\n") > 20_000:
        jax.clear_caches()
        gc.collect()


def pytest_sessionfinish():
    # pytest ends with several full collections, which take many seconds over the kept traces.
    gc.freeze()
