"""Learn a network one level at a time (George 2008, sections 2.3 to 2.6 and 3.5)."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.core._parameters import require_support
from bayes_cortex.core._types import Numbers, Seed
from bayes_cortex.models.hierarchy import _memorise as memorise
from bayes_cortex.models.hierarchy._analysis import mutual_information
from bayes_cortex.models.hierarchy._grouping import neighbourhoods, related_streams, temporal_groups
from bayes_cortex.models.hierarchy._layers import Layer, wire
from bayes_cortex.models.hierarchy._network import Network
from bayes_cortex.models.hierarchy._node import Memory, Node
from bayes_cortex.models.hierarchy._sequences import Chunks, Sequences, read, rechunk

Flags = Bool[np.ndarray, " frames"]
# Fewer changes of group than this could keep to a beat by chance.
_FEWEST_CHANGES = 20


class _Trained(NamedTuple):
    """A trained level, and its winning groups at every frame of the training data.

    `beats` flags the frames at which its chains begin, if they all last equally long.
    """

    nodes: list[Node]
    grid: tuple[int, ...]
    winners: Int[np.ndarray, "frames nodes"]
    duration: float
    beats: Bool[np.ndarray, " frames"] | None


class Learner:
    """Learns a `Network` from sequences, using time as the only supervisor below the top.

    Args:
        layers: The plan of each level, from the bottom. If more than one node is left after the
            last, an "auto" layer is repeated, and any other gets one node on top of it.
        symbols: Whether inputs are whole-number symbols, and not real values.
        sigma: As in `Network`, as is `noise`. The default is the range of the learned patterns.
        pseudocount: For symbols, the prior weight, in frames, of an input that is random. After n
            frames, the share pseudocount / (n + pseudocount) is added to the noise, so that a
            transition or a coincidence that was never seen is improbable and not impossible.
            The default is 1, or 0 for a classifier that is taught with labels.
        seed: For k-means, and for layers that are `shuffled`.
    """

    def __init__(
        self,
        layers: Sequence[Layer],
        *,
        symbols: bool = False,
        sigma: float | None = None,
        noise: float = 0.0,
        pseudocount: float | None = None,
        seed: Seed = 0,
    ) -> None:
        if not layers or not all(isinstance(layer, Layer) for layer in layers):
            raise checks.InputError("layers must be a list of one or more Layer")
        if any(layer.patterns for layer in (layers if symbols else layers[1:])):
            raise checks.InputError("patterns= is for the bottom layer, and for real inputs")
        self._layers, self._symbols, self._seed = list(layers), symbols, seed
        self._sensor: dict[str, Any] = {"sigma": sigma, "noise": noise}
        if pseudocount is not None:
            rule = "must be finite, and 0 or above"
            checks.require("pseudocount", pseudocount, 0 <= pseudocount < np.inf, rule)
        self._pseudocount, self._taught = pseudocount, False
        self._trained: list[_Trained] = []
        self._lengths: list[int] = []
        self._shape: tuple[int, ...] = ()

    def fit(self, sequences: Sequences, labels: Numbers = None) -> Self:
        """Train every level.

        Args:
            sequences: One array of [frames, ...], a list of them, or a function that returns a new
                iterator over them each time. They are read a chunk at a time, and only the bottom
                nodes' labels stay in memory. No transition is counted between two sequences.
            labels: A class from 0 up for each sequence, or for each frame. The top node's groups
                are then the classes, which makes it a naive Bayes classifier (section 2.6.1).
        """
        self.fit_level(0, sequences, labels)
        while not self._complete():
            self.fit_level(len(self._trained), labels=labels)
        return self

    def fit_level(self, level: int, sequences: Sequences = None, labels: Numbers = None) -> Self:
        """Train one level, and forget those above it.

        Level 0 takes the sequences. Each other level learns from the winners of the one below
        (section 2.5.1). Only the top level uses `labels`.
        """
        if checks.count("level", level, least=0):
            self._require(level - 1)
        if (sequences is None) == (level == 0):
            raise checks.InputError("level 0, and no other, takes the sequences")
        if level == len(self._trained) and self._complete():
            raise checks.InputError(f"there is no level {level}: level {level - 1} is the top")
        layer = self._layer(level)
        if level:
            below = self._trained[level - 1]
            grid, lengths, shape = below.grid, self._lengths, self._shape
            chunks: Chunks = partial(rechunk, [below.winners])
        else:
            chunks, lengths, shape = read(sequences, self._symbols)
            grid = shape or (1,)
        fields, grid = self._wire(layer, grid, chunks, level)
        teams = [list(range(len(fields)))] if layer.shared else [[n] for n in range(len(fields))]
        stored, seen = self._memorise(layer, chunks, fields, teams, level)

        first = np.zeros(len(seen), bool)
        first[np.cumsum(lengths) - lengths] = True
        is_top = len(fields) == 1 and level + 1 >= len(self._layers)
        classes = _frame_labels(labels, lengths) if is_top and labels is not None else None
        if classes is not None:
            # A coincidence that occurs in two classes is stored once for each.
            pairs, inverse = np.unique(classes * len(stored[0]) + seen[:, 0], return_inverse=True)
            classes, seen = pairs // len(stored[0]), inverse[:, None]
            stored = [stored[0][pairs % len(stored[0])]]
        # Above the bottom, a level takes a step only when its input changes.
        steps = first | _changes(seen) if level else np.ones_like(first)
        beats = self._trained[level - 1].beats if level else None
        random = checks.as_generator(self._seed)
        orders = [random.permutation(len(x)) if layer.shuffled else slice(None) for x in stored]
        frames = first, steps, beats
        if layer.neighbours and classes is None:
            memories = _neighbourhoods(layer.neighbours, stored, seen, teams, frames, orders)
            winners, duration = seen, 1.0
        else:
            memories, winners, duration, beats = _chain(
                layer, stored, seen, teams, frames, orders, classes
            )
        nodes = [
            Node._of(memory, [self._trained[level - 1].nodes[i] for i in field])
            if level
            else Node._of(memory, (), field)
            for memory, field in zip(memories, fields, strict=True)
        ]
        self._trained[level:] = [_Trained(nodes, grid, winners, duration, beats)]
        self._lengths, self._shape, self._taught = lengths, shape, classes is not None
        return self

    def nodes(self, level: int) -> list[Node]:
        return list(self._require(level).nodes)

    def winners(self, level: int) -> Int[np.ndarray, "frames nodes"]:
        """Each node's winning group at every frame of the training data."""
        return self._require(level).winners

    @property
    def network(self) -> Network:
        """The trained network. Its durations are the chains' mean lengths in the data.

        If a level's groups change only at multiples of some number of steps, that is its duration.
        """
        if not self._complete():
            self._require(len(self._trained))
        top = self._trained[-1]
        counts = np.bincount(top.winners[:, 0])
        weight = float(not self._taught) if self._pseudocount is None else self._pseudocount
        noise, unseen = self._sensor["noise"], weight / (counts.sum() + weight)
        require_support("noise", noise, "unit_interval")
        sigma = self._sensor["sigma"]
        if sigma is None:
            stored = [node._memory.stored.ravel() for node in self._trained[0].nodes]
            sigma = float(np.ptp(np.concatenate(stored).astype(float))) or 1.0
        return Network(
            top.nodes[0],
            counts / counts.sum(),
            durations=[trained.duration for trained in self._trained],
            input_shape=self._shape or (1,),
            sigma=sigma,
            noise=noise + (1 - noise) * unseen,
        )

    def _require(self, level: int) -> _Trained:
        if level not in range(len(self._trained)):
            raise checks.InputError(
                f"level {level} is not trained; call fit, or fit_level({len(self._trained)}, ...)"
            )
        return self._trained[level]

    def _complete(self) -> bool:
        return len(self._trained) >= len(self._layers) and len(self._trained[-1].nodes) == 1

    def _layer(self, level: int) -> Layer:
        if level < len(self._layers):
            return self._layers[level]
        last = self._layers[-1]
        return (
            Layer("auto", last.groups, members=last.members) if last.fan_in == "auto" else Layer()
        )

    def _wire(self, layer: Layer, grid: tuple[int, ...], chunks: Chunks, level: int) -> Any:
        fan_in: Any = layer.fan_in
        if fan_in == "auto":
            if not (level or self._symbols):
                raise checks.InputError(
                    "fan_in='auto' needs symbols; use it above the bottom layer"
                )
            clusters = related_streams(mutual_information(np.concatenate(list(chunks()))))
            fan_in = [np.flatnonzero(clusters == own).tolist() for own in np.unique(clusters)]
        fields, above = wire(fan_in, grid, layer.stride)
        if layer.shared and len({len(field) for field in fields}) > 1:
            raise checks.InputError(
                f"level {level} is shared, so fan_in {layer.fan_in} must divide the grid {grid}"
            )
        if (
            layer.shared
            and level
            and len({id(n._memory) for n in self._trained[level - 1].nodes}) > 1
        ):
            raise checks.InputError(f"level {level} is shared, so level {level - 1} must be too")
        return fields, above

    def _memorise(
        self,
        layer: Layer,
        chunks: Chunks,
        fields: list[np.ndarray],
        teams: list[list[int]],
        level: int,
    ) -> tuple[list[np.ndarray], memorise.Labels]:
        """Each team's coincidences, and each node's coincidence at every frame."""
        reads = [np.stack([fields[node] for node in team]) for team in teams]

        def views(chunk: np.ndarray) -> list[np.ndarray]:
            return [chunk[:, own].reshape(-1, own.shape[1]) for own in reads]

        catalogues = [memorise.Catalogue() for _ in teams]
        centres = None
        if layer.patterns:
            random = checks.as_generator(self._seed)
            samples = [memorise.Reservoir(random) for _ in teams]
            for chunk in chunks():
                for reservoir, view in zip(samples, views(chunk), strict=True):
                    reservoir.offer(view)
            centres = [
                memorise.k_means(each.shuffled(), layer.patterns, random) for each in samples
            ]
        seen = []
        for chunk in chunks():
            if centres is None:
                parts = map(memorise.Catalogue.label, catalogues, views(chunk))
            else:
                parts = map(memorise.nearest, centres, views(chunk))
            seen.append(np.hstack([part.reshape(len(chunk), -1) for part in parts]))
            if max(map(len, catalogues)) > layer.capacity:
                raise checks.InputError(
                    f"level {level} has more than its capacity of {layer.capacity} coincidences; "
                    "raise it, or use patterns= for noisy input, or fewer groups below"
                )
        labels = np.concatenate(seen)
        if centres is None:
            return [catalogue.stored for catalogue in catalogues], labels
        # A centre that is nearest to nothing has no group, and is dropped.
        for index, team in enumerate(teams):
            used = np.bincount(labels[:, team].ravel(), minlength=len(centres[index])) > 0
            centres[index], labels[:, team] = (
                centres[index][used],
                (np.cumsum(used) - 1)[labels[:, team]],
            )
        return centres, labels


def _changes(labels: np.ndarray) -> Bool[np.ndarray, " frames"]:
    return np.append(True, (labels[1:] != labels[:-1]).any(axis=1))


def _neighbourhoods(
    reach: int,
    stored: list[np.ndarray],
    seen: memorise.Labels,
    teams: list[list[int]],
    frames: tuple[Flags, Flags, Flags | None],
    orders: list[Any],
) -> list[Memory]:
    """Each node's memory, where group g is the neighbourhood of coincidence g."""
    limits.fits(sum(40 * len(x) ** 2 for x in stored), "these neighbourhoods", "use patterns=")
    (first, steps, _), memories = frames, []
    for team, own, order in zip(teams, stored, orders, strict=True):
        graph = memorise.markov_graph(seen[steps][:, team], ~first[steps], len(own))
        table = neighbourhoods(graph, reach)[order][:, order]
        group, member = np.indices(table.shape).reshape(2, -1)
        memories += [Memory(own, group, member, table.ravel(), table.ravel(), None)] * len(team)
    return memories


def _chain(
    layer: Layer,
    stored: list[np.ndarray],
    seen: memorise.Labels,
    teams: list[list[int]],
    frames: tuple[Flags, Flags, Flags | None],
    orders: list[Any],
    classes: np.ndarray | None,
) -> tuple[list[Any], np.ndarray, float, Flags | None]:
    """Each node's memory; its winning groups; the mean number of steps in a chain; the beats.

    `frames` flags where a sequence begins, where the input changes, and the beats from below.
    `orders` shuffle each team's groups.
    """
    first, steps, below = frames
    winners, graphs, groups = np.empty(seen.shape, np.int32), [], []
    for team, own, order in zip(teams, stored, orders, strict=True):
        graphs.append(memorise.markov_graph(seen[steps][:, team], ~first[steps], len(own)))
        groups.append(
            temporal_groups(graphs[-1], layer.groups, layer.members)[order]
            if classes is None
            else classes
        )
        winners[:, team] = groups[-1][seen[:, team]]
    # A level's chains restart together: whenever any of its nodes changes group.
    starts = first | _changes(winners)
    steps = steps if below is None else below
    # A beat also shows the restarts that return to the same group.
    beats = _beats(first, steps, starts)
    starts = starts if beats is None else beats
    if beats is not None or below is not None:
        graphs = [
            memorise.markov_graph(seen[steps][:, team], ~starts[steps], len(own))
            for team, own in zip(teams, stored, strict=True)
        ]
    memories = []
    for team, own, group, graph in zip(teams, stored, groups, graphs, strict=True):
        counts, firsts = (
            np.bincount(x[:, team].ravel(), minlength=len(own)) for x in (seen, seen[starts])
        )
        memories += [memorise.memory_of(own, group, counts, firsts, graph)] * len(team)
    return (
        memories,
        winners,
        float(_period(first, steps, starts) or steps.sum() / starts.sum()),
        beats,
    )


def _ages(first: Flags, steps: Flags) -> Int[np.ndarray, " frames"]:
    """The steps taken since the sequence began."""
    taken = np.cumsum(steps)
    ages: np.ndarray = taken - np.maximum.accumulate(np.where(first, taken, 0))
    return ages


def _period(first: Flags, steps: Flags, starts: Flags) -> int | None:
    """The number of steps, above 1, at whose multiples alone the chains restart."""
    ages = _ages(first, steps)[starts & ~first]
    period = int(np.gcd.reduce(ages)) if len(ages) >= _FEWEST_CHANGES else 1
    return period if period > 1 else None


def _beats(first: Flags, steps: Flags, starts: Flags) -> Flags | None:
    period = _period(first, steps, starts)
    return None if period is None else steps & (_ages(first, steps) % period == 0)


def _frame_labels(labels: Numbers, lengths: list[int]) -> np.ndarray:
    labels = np.asarray(checks.indices("labels", labels, sum(lengths), "classes"), np.int64)
    if labels.shape not in ((len(lengths),), (sum(lengths),)):
        raise checks.InputError(
            f"labels has shape {labels.shape}, but there are {len(lengths)} sequences "
            f"and {sum(lengths)} frames"
        )
    if not (counts := np.bincount(labels)).all():
        raise checks.InputError(
            f"labels has no example of class {counts.argmin()}; number them from 0"
        )
    return np.repeat(labels, lengths) if len(labels) == len(lengths) else labels
