"""Where an eager run's data lie, and where its results go."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, make_single_device_sharding

from jaxreg._runtime.transfer import on_host
from jaxreg.montecarlo.engine._plan import AXIS


def mesh_of_data(leaves: list) -> Mesh | None:
    """Return the devices to which the user has committed the first such array, if any."""
    for x in leaves:
        if isinstance(x, jax.Array) and x.committed and not on_host(x):
            if isinstance(x.sharding, NamedSharding) and isinstance(x.sharding.mesh, Mesh):
                return x.sharding.mesh
            return Mesh(np.array(sorted(x.devices(), key=lambda device: device.id)), (AXIS,))
    return None


def layout(mesh: Mesh, rows: int | None = None) -> Sharding:
    """Split a first axis of so many ``rows`` over all devices if it divides, or else replicate."""
    if mesh.size == 1:
        return make_single_device_sharding(mesh.devices.flat[0])
    even = rows is not None and rows % mesh.size == 0
    return NamedSharding(mesh, PartitionSpec(mesh.axis_names) if even else PartitionSpec())


def result_layout(mesh: Mesh | None, mapped: list, count: int) -> Sharding | None:
    """Return the sharding of stacked results; None leaves them uncommitted, on the first device."""
    if mesh is None or list(mesh.devices.flat) == jax.local_devices()[:1]:
        return None
    for x in mapped:
        sharding = getattr(x, "sharding", None)
        if isinstance(sharding, NamedSharding) and sharding.mesh == mesh and any(sharding.spec[:1]):
            return NamedSharding(mesh, PartitionSpec(sharding.spec[0]))
    # Split results could not be indexed along an explicit axis, nor read by one of several hosts.
    return layout(mesh, None if mesh.explicit_axes or mesh.is_multi_process else count)


def put(x: Any, sharding: Sharding) -> Any:
    """Move an array between devices, or from the host; all hosts must hold the same one."""
    if sharding.is_fully_addressable or (isinstance(x, jax.Array) and not x.is_fully_addressable):
        return jax.device_put(x, sharding)
    return jax.make_array_from_callback(np.shape(x), sharding, np.asarray(x).__getitem__)
