"""One host of a mesh touches the disk and tells the others, who need no shared file system."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxreg.montecarlo.checkpoint._store import CheckpointError


class Leader:
    """The host of a mesh's first device."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.is_here = mesh.devices[0].process_index == jax.process_index()
        self.alone = len({device.process_index for device in mesh.devices}) == 1
        everywhere = NamedSharding(mesh, PartitionSpec())
        self.first_row = jax.jit(_first_row, out_shardings=everywhere)

    def ask(self, action: Callable[[], bytes | None]) -> bytes:
        """Run ``action`` on the leader. Every host gets its result, or raises its error."""
        if self.alone:
            return action() or b""
        failed, content = False, b""
        if self.is_here:
            try:
                content = action() or b""
            except (CheckpointError, OSError) as error:
                failed, content = True, str(error).encode()
        failed, size = self._send(np.array([failed, len(content)], np.int32))
        if size:
            # Few lengths keep compilation rare.
            padded = content.ljust(2 ** int(size - 1).bit_length())
            content = self._send(np.frombuffer(padded, np.uint8))[:size].tobytes()
        if failed:
            raise CheckpointError(content.decode())
        return content

    def _send(self, values: np.ndarray) -> np.ndarray:
        """Broadcast within the mesh alone; hosts outside it take no part in the run."""
        rows = NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))
        shape = self.mesh.size, len(values)
        stacked = jax.make_array_from_callback(shape, rows, lambda _: values[None])
        return np.asarray(self.first_row(stacked))


def _first_row(stacked: jax.Array) -> jax.Array:
    return jnp.take(stacked, 0, axis=0)
