"""What one node learns: coincidences, and from their order chains (George 2008, 2.3, 2.5)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse
from scipy.cluster.vq import kmeans2

from bayes_cortex.core._weights import matmul
from bayes_cortex.models.hierarchy._node import Chains, Memory

Vectors = Float[np.ndarray, "vectors width"]
Labels = Int[np.ndarray, "steps nodes"]

_SAMPLE = 200_000
_MINIBATCH = 128
_BLOCK = 4096


class Catalogue:
    """Distinct vectors, numbered as they come."""

    def __init__(self) -> None:
        self._numbers: dict[bytes, int] = {}
        self._rows: list[np.ndarray] = []

    def __len__(self) -> int:
        return len(self._numbers)

    def label(self, vectors: np.ndarray) -> Int[np.ndarray, " vectors"]:
        vectors = np.ascontiguousarray(vectors + 0)  # Adding 0 turns -0.0 into 0.0.
        known = len(self)
        keys = vectors.view(f"V{vectors.shape[1] * vectors.itemsize}").ravel().tolist()
        numbers = self._numbers
        labels = np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int32)
        new = np.flatnonzero(labels >= known)
        self._rows.append(vectors[new[np.unique(labels[new], return_index=True)[1]]])
        return labels

    @property
    def stored(self) -> np.ndarray:
        return np.concatenate(self._rows)


class Reservoir:
    """A uniform sample of bounded size from a stream of vectors."""

    def __init__(self, random: np.random.Generator) -> None:
        self._random, self._bar = random, 1.0
        self._parts: list[tuple[np.ndarray, np.ndarray]] = []
        self._held = 0

    def offer(self, vectors: Vectors) -> None:
        tickets = self._random.random(len(vectors))
        kept = tickets < self._bar
        self._parts.append((tickets[kept], vectors[kept]))
        self._held += int(kept.sum())
        if self._held > 2 * _SAMPLE:
            self.shuffled()

    def shuffled(self) -> Vectors:
        tickets, vectors = map(np.concatenate, zip(*self._parts, strict=True))
        order = np.argsort(tickets)[:_SAMPLE]
        self._parts, self._held = [(tickets[order], vectors[order])], len(order)
        if len(order) == _SAMPLE:
            self._bar = tickets[order[-1]]
        return self._parts[0][1]


def k_means(vectors: Vectors, most: int, random: np.random.Generator) -> Vectors:
    """Online k-means (section 2.5.1) over vectors in random order, seeded by k-means++.

    A centre moves towards each new member by one over the number that it has had.
    """
    first = np.sort(np.unique(vectors, axis=0, return_index=True)[1])
    if len(first) <= most:
        return vectors[first]
    seeds = kmeans2(
        vectors[first[: 10 * most]].astype(float), most, iter=1, minit="++", seed=random
    )[0]
    batches = np.resize(vectors, (-(-len(vectors) // _MINIBATCH), _MINIBATCH, vectors.shape[1]))
    return np.asarray(_online(jnp.asarray(seeds, vectors.dtype), jnp.asarray(batches)))


@jax.jit
def _nearest(centres: Array, vectors: Array) -> Int[Array, " vectors"]:
    centres, vectors = centres - centres[:1], vectors - centres[:1]
    return (matmul(centres, vectors.T) - (centres**2).sum(axis=1, keepdims=True) / 2).argmax(axis=0)


@jax.jit
def _online(centres: Array, batches: Array) -> Array:
    def step(carry: tuple[Array, Array], batch: Array) -> tuple[tuple[Array, Array], None]:
        centres, counts = carry
        labels = _nearest(centres, batch)
        counts = counts.at[labels].add(1)
        return (
            centres.at[labels].add((batch - centres[labels]) / counts[labels, None]),
            counts,
        ), None

    return jax.lax.scan(step, (centres, jnp.zeros_like(centres[:, 0])), batches)[0][0]


def nearest(centres: Vectors, vectors: Vectors) -> Int[np.ndarray, " vectors"]:
    """Each vector's nearest centre. Fixed blocks keep to one compilation."""
    blocks = np.resize(vectors, (-(-len(vectors) // _BLOCK), _BLOCK, vectors.shape[1]))
    on_device = jnp.asarray(centres)
    labels = np.concatenate([_nearest(on_device, block) for block in blocks])
    return labels[: len(vectors)].astype(np.int32)


def markov_graph(
    labels: Labels, follows: Bool[np.ndarray, " steps"], size: int
) -> sparse.csr_array:
    """Count the transitions into each step that `follows` the one before it."""
    pairs = labels[:-1][follows[1:]].ravel(), labels[1:][follows[1:]].ravel()
    return sparse.csr_array((np.ones(len(pairs[0]), np.int64), pairs), shape=(size, size))


def memory_of(
    stored: np.ndarray,
    group: Int[np.ndarray, " coincidences"],
    counts: Int[np.ndarray, " coincidences"],
    starts: Int[np.ndarray, " coincidences"],
    graph: sparse.csr_array,
) -> Memory:
    """Turn counts into tables (section A.1.2). A chain is the graph inside one group."""
    edges = graph.tocoo()
    inside = group[edges.row] == group[edges.col]
    source, target, flow = edges.row[inside], edges.col[inside], edges.data[inside]
    # A coincidence that was never followed within its group stays where it is.
    ends = np.setdiff1d(np.arange(len(stored)), source)
    source, target = np.append(source, ends), np.append(target, ends)
    flow = np.append(flow, np.ones(len(ends)))
    starts = np.where(np.bincount(group, starts)[group] > 0, starts, counts)
    chains = Chains(source, target, _shares(flow, source))
    member = np.arange(len(stored))
    return Memory(stored, group, member, _shares(counts, group), _shares(starts, group), chains)


def _shares(counts: np.ndarray, owner: np.ndarray) -> np.ndarray:
    shares: np.ndarray = counts / np.bincount(owner, counts)[owner]
    return shares
