"""A study of which each process under `jax.distributed` holds a part."""

import dataclasses

import jax
import numpy as np
import pandas as pd

from bayes_cortex.engine._devices import from_every_process
from bayes_cortex.storage._saved import from_bytes, to_bytes
from bayes_cortex.study._trials import Trials


def is_distributed() -> bool:
    return jax.distributed.is_initialized() and jax.process_count() > 1


def joined_parts(own: Trials) -> tuple[Trials, slice]:
    """Every process's trials, and this one's rows among them. All must call this together.

    A part that several processes hold counts once.
    """
    every = from_every_process(to_bytes(own))
    distinct = list(dict.fromkeys(every))
    parts, place = list(map(from_bytes, distinct)), distinct.index(every[jax.process_index()])
    frame = pd.concat([part._frame for part in parts], ignore_index=True)
    evidence = jax.tree.map(lambda *rows: np.concatenate(rows), *(x._evidence for x in parts))
    whole = dataclasses.replace(
        own, _frame=frame, _source="the trials of all processes", _evidence=evidence
    )
    first = sum(map(len, parts[:place]))
    return whole, slice(first, first + len(own))
