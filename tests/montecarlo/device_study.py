"""Run the engine on several devices or hosts and save the results; see test_devices.py."""

import fcntl
import pathlib
import socket
import struct
import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg.montecarlo.checkpoint import _store

ADDRESS = "127.0.0.1:29500"


def fit(X, y, weights=None):
    coef = jaxreg.ols(X, y, weights=weights).coef
    # A loop of uneven length, as in a solver.
    return jax.lax.while_loop(lambda c: abs(c).max() > 0.01, lambda c: c / 2, coef)


def results(folder, mesh=None):
    rng = np.random.default_rng(0)
    X, Y, key = rng.normal(size=(11, 1)), rng.normal(size=(101, 11)), jax.random.key(0)
    options = {"mesh": mesh, "chunk_size": 4}

    def draw(key):
        return fit(X, jax.random.normal(key, (11,)))

    jaxreg.simulate(draw, key, 45, checkpoint=folder, **options)
    return {
        "batch": jaxreg.batch(fit, in_axes=(None, 0), **options)(X, Y),
        "loo": jaxreg.loo(fit, X, Y[0], **options),
        "resumed": jaxreg.simulate(draw, key, 101, checkpoint=folder, **options),
        "reduced": jaxreg.simulate(draw, key, 101, reduce=True, **options).variance,
        "one": jaxreg.simulate(lambda key: jax.random.normal(key), key, 1, mesh=mesh),
    }


def gradient(mesh=None):
    cubes = jaxreg.batch(lambda x: x**3, mesh=mesh, chunk_size=2)
    return jax.jit(jax.grad(lambda x: cubes(x).sum()))(np.arange(11.0))


def stays_on_devices(mesh):
    """Sharded data are checked, fitted and split where they lie."""
    rng, rows = np.random.default_rng(0), jax.NamedSharding(mesh, jax.P(mesh.axis_names))
    X, Y = rng.normal(size=(12, 2)), rng.normal(size=(42, 12))
    expected = np.linalg.lstsq(np.column_stack([np.ones(12), X]), Y.T)[0].T

    def sharded(a):
        return jax.make_array_from_callback(a.shape, rows, a.__getitem__)

    def coef(X, y, weights=None):
        return jaxreg.ols(X, y, weights=weights).coef

    on_rows, y, many = sharded(X), sharded(Y[0]), sharded(Y)
    asarray = np.asarray

    def small_only(a, *args, **kwargs):
        assert not (isinstance(a, jax.Array) and a.dtype.kind == "f" and 12 in a.shape), "fetched"
        return asarray(a, *args, **kwargs)

    with mock.patch.object(np, "asarray", small_only):
        one = coef(on_rows, y)
        stacked = jaxreg.batch(coef, in_axes=(None, 0), chunk_size=4)(on_rows, many)
        refits = jaxreg.loo(coef, on_rows, y)
    np.testing.assert_allclose(one, expected[0])
    assert stacked.sharding.is_equivalent_to(rows, 2)
    for shard in stacked.addressable_shards:
        np.testing.assert_allclose(shard.data, expected[shard.index])
    assert refits.sharding.device_set == rows.device_set
    np.testing.assert_allclose(np.asarray(refits)[0], coef(X[1:], Y[0, 1:]))
    drawn = jaxreg.simulate(jax.random.normal, jax.random.key(0), 60, mesh=mesh)
    assert drawn.sharding.device_set == rows.device_set
    X[7, 1] = np.nan
    with pytest.raises(ValueError, match="X holds NaN in row 7, column 1"):
        coef(sharded(X), y)


def devices(folder):
    jax.config.update("jax_num_cpu_devices", 3)
    mesh = jax.make_mesh((3,), ("mine",))
    np.savez(folder / "0.npz", **results(folder / "checkpoint"), gradient=gradient(mesh))
    stays_on_devices(mesh)
    stays_on_devices(jax.sharding.Mesh(np.array(jax.devices()[1:]), ("mine",)))
    last = jax.devices()[2]
    assert jaxreg.batch(jax.numpy.sin)(jax.device_put(np.ones(5), last)).devices() == {last}
    program = jax.jit(jaxreg.batch(fit, mesh=mesh)).lower(np.ones((6, 5)), np.ones((6, 5)))
    (folder / "program.txt").write_text(program.compile().as_text())


def host(folder, rank):
    jax.config.update("jax_num_cpu_devices", 1)
    jax.distributed.initialize(
        ADDRESS,
        3,
        rank,
        coordinator_bind_address=ADDRESS,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    # The third host is outside the mesh, and takes no part.
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("replicates",))
    if rank < 2:
        # Separate folders show that the hosts need no shared file system.
        np.savez(folder / f"{rank}.npz", **results(folder / f"checkpoint{rank}", mesh))
        stays_on_devices(mesh)
        full_disk = jaxreg.CheckpointError("no space")
        with mock.patch.object(_store.Store, "save", side_effect=full_disk):
            with pytest.raises(jaxreg.CheckpointError, match="no space"):
                options = {"mesh": mesh, "checkpoint": folder / f"full{rank}", "chunk_size": 2}
                jaxreg.simulate(jax.random.normal, jax.random.key(0), 100, **options)
    jax.distributed.shutdown()


def hosts(folder):
    """Start three hosts inside this network namespace, whose only interface is loopback."""
    assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en"))] == []
    with socket.socket() as control:
        fcntl.ioctl(control, 0x8914, struct.pack("16sH22x", b"lo", 1))  # SIOCSIFFLAGS, IFF_UP
    socket.sethostname("127.0.0.1")  # Gloo binds to whatever the host's name resolves to.
    children = [subprocess.Popen([sys.executable, __file__, rank, folder]) for rank in "012"]
    try:
        sys.exit(any([child.wait(240) for child in children]))
    finally:
        for child in children:
            child.kill()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    mode, folder = sys.argv[1], pathlib.Path(sys.argv[2])
    if mode.isdigit():
        host(folder, int(mode))
    else:
        {"devices": devices, "hosts": hosts}[mode](folder)
