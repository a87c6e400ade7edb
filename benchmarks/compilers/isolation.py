"""Running a device's compiler apart: in its own environment, and with no network.

libtpu asks a cloud's metadata server about its host, and ``import jax`` imports it wherever it is
installed. So nothing here imports JAX, and no plugin enters the caller's environment.
"""

import importlib.metadata
import os
import pathlib
import subprocess
import sys
import venv

PLUGINS = {"gpu": ["jax-cuda13-plugin=={jax}", "nvidia-cuda-nvcc==13.*"], "tpu": ["jax[tpu]"]}
PACKAGES = ["jax=={jax}", "jaxtyping", "optax", "pytest", "tqdm"]
SETTINGS = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
    "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
}


def without_network():
    """Return the words that start a command in an empty network namespace, or exit."""
    words = ["unshare", "-n"] + ["--map-root-user"] * (
        sys.platform == "linux" and os.geteuid() != 0
    )
    try:
        subprocess.run([*words, "true"], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"The compilers run only with no network, which takes Linux's unshare: {error}")
    return words


def require_isolation():
    """Exit unless this process has every setting, and no route to anywhere."""
    unset = [name for name, value in SETTINGS.items() if os.environ.get(name) != value]
    unset += ["TPU_LOG_DIR"] * ("TPU_LOG_DIR" not in os.environ)
    if unset or _has_routes():
        cause = f"{', '.join(unset)} must be set" if unset else "this process has a network"
        sys.exit(f"Refusing to load a compiler: {cause}. Run python -m benchmarks.compilers.")


def _has_routes():
    net = pathlib.Path("/proc/self/net")
    addresses = net / "if_inet6"
    routes = (net / "route").read_text().splitlines()[1:]
    return bool(routes or (addresses.exists() and addresses.read_text()))


def environment(folder, platform):
    """Return the Python of an environment with the caller's JAX and a plugin; make it once."""
    jax = importlib.metadata.version("jax")
    home = folder / f"{platform}-jax-{jax}"
    python, finished = home / "bin" / "python", home / "installed"
    if not finished.exists():
        venv.create(home, symlinks=True, with_pip=True)
        wanted = [name.format(jax=jax) for name in PACKAGES + PLUGINS[platform]]
        quietly = ["--quiet", "--no-compile", "--disable-pip-version-check"]
        subprocess.run([python, "-m", "pip", "install", *quietly, *wanted], check=True)
        finished.touch()
    return python


def run(folder, platform, arguments):
    """Run Python with a platform's plugin from the project's root; return its exit code."""
    words = without_network()
    python = environment(folder, platform)
    settings = os.environ | SETTINGS | {"TPU_LOG_DIR": str(python.parents[1] / "logs")}
    settings["XLA_FLAGS"] = f"{settings.get('XLA_FLAGS', '')} --xla_gpu_autotune_level=0"
    root = pathlib.Path(__file__).parents[2]
    return subprocess.run([*words, python, *arguments], env=settings, cwd=root).returncode
