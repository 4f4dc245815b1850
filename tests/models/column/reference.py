"""Kawakami's (2025) algorithms on Python sets. Each cell has a list of segments."""

from collections import defaultdict

import numpy as np


class Anatomy:
    """One column's synapses, read out of a model cell by cell."""

    def __init__(self, model, index):
        sizes, wiring = model.sizes, [np.asarray(table[index]) for table in model._wiring]
        self.side, self.cells, self.modules = sizes.side, sizes.cells, sizes.modules
        self.lattices, self.features = wiring[0], wiring[1].tolist()
        self.places = [
            {(module, *divmod(cell, sizes.side)) for module, cell in enumerate(code)}
            for code in wiring[2].tolist()
        ]
        self.felt = [{divmod(cell, sizes.cells) for cell in code} for code in wiring[3].tolist()]
        self.codes = [set(code) for code in wiring[4].tolist()]
        self.on_sensory, self.on_location = defaultdict(list), defaultdict(list)
        for place, felt in zip(self.places, self.felt, strict=True):
            for cell in felt:
                self.on_sensory[cell].append(place)
            for cell in place:
                self.on_location[cell].append(felt)
        self.synapses = {
            ((minicolumn, 16 * word + bit), target)
            for minicolumn, word, target in np.argwhere(wiring[5]).tolist()
            for bit in range(16)
            if wiring[5][minicolumn, word, target] >> bit & 1
        }

    def move(self, cells, movement):
        shifts = self.lattices @ movement
        return {
            (module, (y + shifts[module, 0]) % self.side, (x + shifts[module, 1]) % self.side)
            for module, y, x in cells
        }


def reached(segments, active, threshold):
    return {
        cell for cell, own in segments.items() if any(len(s & active) >= threshold for s in own)
    }


class Machine:
    """Algorithms 3.2 and 5.1; with `near`, 4.1 and 4.2."""

    def __init__(self, model, near=None, chances=1, forgive="both"):
        self.columns = [Anatomy(model, index) for index in range(model.columns)]
        self.least = {name: round(float(x), 4) for name, x in model.thresholds.to_dict().items()}
        self.resets, self.near = model.resets and near is None, near
        self.chances, self.forgive = chances, forgive
        self.owners = model.objects.point_objects.tolist()
        self.objects = range(len(model.objects))
        self.on_output = defaultdict(list)
        for index in self.objects:
            for cell in self.code(index):
                self.on_output[cell].append(self.code(index))
        self.location = [set() for _ in self.columns]
        self.lateral, self.output, self.active = None, set(), set()
        self.misses, self.paths = [0] * len(self.objects), [[] for _ in self.columns]

    def code(self, index):
        return {(c, cell) for c, column in enumerate(self.columns) for cell in column.codes[index]}

    def definition_3_1(self, output):
        def votes(index):
            overlaps = [c for c, _ in self.code(index) & output]
            return sum(overlaps.count(c) >= self.least["recognition"] for c in set(overlaps))

        return {i for i in self.objects if votes(i) >= self.least["votes"] * len(self.columns)}

    def sense(self, column, moved, feature):
        predicted = reached(column.on_sensory, moved, self.least["prediction"])
        own = set(column.features[feature])
        sensed = own.union(
            *(column.features[other] for other in (self.near or {}).get(feature, ()))
        )
        active = {cell for cell in predicted if cell[0] in sensed}
        bursts = (sensed if self.lateral is None else own) - {cell[0] for cell in active}
        needed = self.least["bursting"] * len(sensed)
        surprised = len(bursts) >= needed - 1e-9 and needed >= self.least["least_bursting"]
        return active | {(m, cell) for m in bursts for cell in range(column.cells)}, surprised

    def step(self, features, movements):
        least, numbered = self.least, list(enumerate(self.columns))
        moved = [column.move(self.location[c], movements[c]) for c, column in numbered]
        sensory, surprised = zip(
            *(self.sense(column, moved[c], features[c]) for c, column in numbered), strict=True
        )
        inputs = [
            (c, k) for c, column in numbered for cell, k in column.synapses if cell in sensory[c]
        ]
        excited = {cell for cell in set(inputs) if inputs.count(cell) >= least["feedforward"]}
        lateral = reached(self.on_output, excited, least["lateral"])

        first = self.lateral is None
        self.gate = self.resets and not first and sum(surprised) >= least["surprised"] * len(moved)
        output = excited & lateral & (excited if first or self.gate else self.lateral)
        ends = [set() for _ in self.columns]
        if self.near is not None:
            self.paths = [
                [(owner, column.move(end, movements[c])) for owner, end in self.paths[c]]
                for c, column in numbered
            ]
            for index in sorted(self.active - self.definition_3_1(output)):
                self.misses[index] += 1
                found = [self.ends(index, c, moved[c]) for c, _ in numbered]
                if self.misses[index] < self.chances and any(found):
                    code = self.code(index)
                    lateral = lateral - code | self.lateral & code
                    output = output - code | self.output & code
                    ends = [old | new for old, new in zip(ends, found, strict=True)]
        self.lateral, self.output, self.active = lateral, output, self.definition_3_1(output)

        self.sensory = []
        for c, column in numbered:
            back = [cell for cell, k in column.synapses if (c, k) in output]
            self.sensory.append(
                {cell for cell in sensory[c] if back.count(cell) >= least["feedback"]}
            )
            driven = reached(column.on_location, self.sensory[c], least["location"])
            modules = {cell[0] for cell in driven}
            self.location[c] = driven | {x for x in moved[c] if x[0] not in modules} | ends[c]
            paths = list(zip(self.owners, column.places, strict=True)) if first else self.paths[c]
            self.paths[c] = [path for path in paths if path[1] <= self.location[c]]

    def ends(self, index, c, moved):
        points = zip(self.owners, self.columns[c].places, strict=True)
        wrong_feature = set().union(*(x for owner, x in points if owner == index and x <= moved))
        no_location = set().union(
            *(x for owner, x in self.paths[c] if owner == index and not x <= wrong_feature)
        )
        cases = {"feature": wrong_feature, "location": no_location}
        return cases.get(self.forgive, wrong_feature | no_location)

    def cells(self):
        def tagged(layers):
            return {(c, *cell) for c, layer in enumerate(layers) for cell in layer}

        return {
            "location": tagged(self.location),
            "sensory": tagged(self.sensory),
            "output": self.output,
            "lateral": self.lateral,
        }
