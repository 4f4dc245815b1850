"""Saved files: arrays in safetensors, with JSON that says how they fit together."""

import hashlib
import json
from os import PathLike
from typing import Any

import numpy as np
import safetensors.numpy

from bayes_cortex.core import _limits as limits
from bayes_cortex.core._checks import InputError
from bayes_cortex.storage._codec import Decoder, Encoder
from bayes_cortex.storage._files import as_path, replacing
from bayes_cortex.storage._migrations import VERSION

_FORMAT = "bayes-cortex"
_LONGEST_HEADER = 100_000_000


def _digest(structure: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(structure.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.name} {array.shape}".encode())
        digest.update(array.ravel().view(np.uint8).data)
    return digest.hexdigest()


def to_bytes(value: Any) -> bytes:
    encode = Encoder()
    structure = json.dumps(encode(value), separators=(",", ":"))
    if len(json.dumps(structure)) + 100 * len(encode.arrays) > _LONGEST_HEADER:
        raise InputError("there is too much text to save; drop text columns that are not needed")
    metadata = {"format": _FORMAT, "version": str(VERSION), "structure": structure}
    return safetensors.numpy.save(
        encode.arrays, metadata | {"sha256": _digest(structure, encode.arrays)}
    )


def _metadata(data: bytes) -> dict[str, str]:
    length = int.from_bytes(data[:8], "little")
    if data[8:9] != b"{" or length > _LONGEST_HEADER:
        raise InputError("it was not written by bc.save")
    if len(data) < 8 + length:
        raise InputError("it is truncated")
    metadata: dict[str, str] = json.loads(data[8 : 8 + length]).get("__metadata__") or {}
    if metadata.get("format") != _FORMAT:
        raise InputError("it was not written by bc.save")
    if not 1 <= int(metadata["version"]) <= VERSION:
        raise InputError(
            f"it has format {int(metadata['version'])}, and this release reads 1 to {VERSION}; "
            "upgrade bayes-cortex if the file is newer"
        )
    return metadata


def from_bytes(data: bytes, like: Any = None) -> Any:
    try:
        metadata = _metadata(data)
        try:
            arrays = safetensors.numpy.load(data)
        except safetensors.SafetensorError as error:
            raise InputError(f"it is truncated or damaged ({error})") from None
        if _digest(metadata["structure"], arrays) != metadata["sha256"]:
            raise InputError("it was altered after it was saved: its checksum does not match")
        return Decoder(arrays, int(metadata["version"]))(json.loads(metadata["structure"]), like)
    except InputError:
        raise
    except Exception as error:  # Whatever bytes it holds, the caller gets one kind of error.
        raise InputError(f"it is damaged ({type(error).__name__}: {error!s:.100})") from error


def save(path: str | PathLike[str], value: Any) -> None:
    """Save a model, state, trace, fit or trials, or tuples, lists and dicts of them.

    The file appears whole or not at all. It holds no code: see `like` in `load`.
    """
    file, data = as_path(path), to_bytes(value)
    with replacing(file) as scratch:
        scratch.write_bytes(data)


def load(path: str | PathLike[str], *, like: Any = None) -> Any:
    """Return what `save` wrote. A truncated, altered, foreign or newer file is refused.

    Args:
        path: The file.
        like: If it holds your own classes or functions: the class, or an object built the same
            way, which supplies them. The numbers come from the file. For a fit, its model will do,
            or (model, response).
    """
    file = as_path(path)
    try:
        if not file.is_file():
            raise InputError("there is no such file")
        limits.fits(2 * file.stat().st_size, "reading it")
        return from_bytes(file.read_bytes(), like)
    except (OSError, InputError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be loaded: {cause}") from None
