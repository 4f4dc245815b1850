"""Read a user's training sequences in chunks of bounded size."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import jax.numpy as jnp
import numpy as np

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._types import Numbers

Sequences = Numbers | Sequence[Numbers] | Callable[[], Iterable[Numbers]]
Chunks = Callable[[], Iterator[np.ndarray]]

_CHUNK_NUMBERS = 2_000_000


def rechunk(parts: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Join short arrays of [frames, size] and cut long ones."""
    held: list[np.ndarray] = []
    for part in parts:
        rows = max(_CHUNK_NUMBERS // part.shape[1], 1)
        for start in range(0, len(part), rows):
            held.append(part[start : start + rows])
            if sum(map(len, held)) >= rows:
                yield np.concatenate(held)
                held = []
    if held:
        yield np.concatenate(held)


def read(sequences: Sequences, symbols: bool) -> tuple[Chunks, list[int], tuple[int, ...]]:
    """A source of checked, flat chunks; the sequences' lengths; and the shape of a frame."""
    if isinstance(sequences, Iterator):
        raise checks.InputError(
            "sequences is read more than once; pass a function that returns the iterator"
        )

    def arrays() -> Iterator[np.ndarray]:
        given = sequences() if callable(sequences) else sequences
        for each in given if callable(sequences) or isinstance(given, list | tuple) else [given]:
            yield np.asarray(checks.numeric("sequences", each))

    shapes = [array.shape for array in arrays()]
    if (
        not shapes
        or len({shape[1:] for shape in shapes}) > 1
        or not all(s and math.prod(s) for s in shapes)
    ):
        found = list(itertools.islice(dict.fromkeys(shapes), 5))
        raise checks.InputError(
            f"sequences must be arrays of like frames, none empty, but have shapes {found}"
        )

    def chunks() -> Iterator[np.ndarray]:
        for chunk in rechunk(array.reshape(len(array), -1) for array in arrays()):
            if not np.isfinite(chunk).all():
                raise checks.InputError(
                    "sequences holds NaN or infinity; learning needs complete frames"
                )
            if symbols and not ((chunk >= 0) & (chunk < 2**24) & (chunk % 1 == 0)).all():
                raise checks.InputError(
                    "with symbols=True, sequences must hold whole numbers from 0 up"
                )
            yield chunk.astype(np.int32 if symbols else jnp.result_type(float))

    return chunks, [shape[0] for shape in shapes], shapes[0][1:]
