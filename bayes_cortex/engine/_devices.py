"""Devices, and work that is split over them by rows."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._types import Tree

Devices: TypeAlias = str | int | Sequence[Any] | Mesh | None

_AXIS = "rows"
_EXTRAS = {"gpu": "cuda", "cuda": "cuda", "tpu": "tpu"}


def mesh_of(devices: Devices) -> Mesh | None:
    """One axis over the devices, those of other processes included."""
    if devices is None:
        return None
    found: Any = devices
    if isinstance(devices, str):
        checks.one_of("devices", devices, "all", "cpu", *_EXTRAS)
        try:
            found = jax.devices(None if devices == "all" else devices)
        except RuntimeError:
            remedy = f"install bayes-cortex[{_EXTRAS.get(devices)}] on a machine that has one"
            raise checks.InputError(f"there is no {devices}: {_present()}; {remedy}") from None
    elif isinstance(devices, Mesh):
        found = list(devices.devices.flat)
    elif not isinstance(devices, Sequence):
        found = jax.devices()[: checks.count("devices", devices)]
        if len(found) < devices:
            raise checks.InputError(f"{devices} devices were asked for, but {_present()}")
    if not found or not all(isinstance(x, jax.Device) for x in found):
        raise checks.InputError(f"devices must be some of jax.devices(), but is {devices!r:.60}")
    if len(set(found)) < len(found) or len({x.platform for x in found}) > 1:
        raise checks.InputError(f"devices must be distinct and of one kind, but are {found}")
    if len({x.process_index for x in found}) < jax.process_count() and any(
        x.process_index != jax.process_index() for x in found
    ):
        raise checks.InputError("devices must be this process's own, or include some of every one")
    return Mesh(np.array(found), (_AXIS,))


def _present() -> str:
    return f"JAX found {jax.device_count()} of kind {jax.default_backend()}"


def own_part(mesh: Mesh) -> Mesh:
    return Mesh(np.array(mesh.local_devices), (_AXIS,))


def from_every_process(data: bytes) -> list[bytes]:
    """What each process passed, in their order. All must call this together."""
    from jax.experimental.multihost_utils import process_allgather

    sizes = process_allgather(np.int32(len(data)))
    padded = np.frombuffer(data.ljust(int(sizes.max()), b"\0"), np.uint8)
    return [row[:n].tobytes() for row, n in zip(process_allgather(padded), sizes, strict=True)]


def on_rows(mesh: Mesh | None, function: Callable[..., Tree], *rows: Tree) -> Tree:
    """Give each device an equal share of the rows. Nothing passes between the devices."""
    if mesh is None:
        return function(*rows)
    split = PartitionSpec(_AXIS)
    return jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(
        *rows
    )


def gathered(mesh: Mesh | None, function: Callable[..., Tree], *rows: Tree) -> Tree:
    """As `on_rows`, for any number of rows, and with the whole result on every device."""
    if mesh is None:
        return function(*rows)
    size = len(jax.tree.leaves(rows)[0])
    places = np.minimum(np.arange(size + -size % mesh.size), size - 1)
    result = on_rows(mesh, function, *jax.tree.map(lambda x: jnp.asarray(x)[places], rows))
    result = jax.lax.with_sharding_constraint(result, NamedSharding(mesh, PartitionSpec()))
    return jax.tree.map(lambda leaf: leaf[:size], result)
