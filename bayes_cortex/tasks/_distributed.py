"""A study of which each process under `jax.distributed` holds a part."""

import dataclasses

import jax
import numpy as np
import pandas as pd

from bayes_cortex.engine._devices import from_every_process
from bayes_cortex.storage._saved import from_bytes, to_bytes
from bayes_cortex.tasks._trials import Trials


def is_distributed() -> bool:
    return jax.distributed.is_initialized() and jax.process_count() > 1


def joined_parts(own: Trials) -> Trials:
    """Every process's trials. All must call this together.

    A part that several processes hold counts once.
    """
    every = dict.fromkeys(from_every_process(to_bytes((own._table.frame, own._evidence))))
    frames, parts = zip(*map(from_bytes, every), strict=True)
    evidence = jax.tree.map(lambda *rows: np.concatenate(rows), *parts)
    whole = own._with_frame(pd.concat(frames, ignore_index=True), "the trials of all processes")
    return dataclasses.replace(whole, _evidence=evidence)
