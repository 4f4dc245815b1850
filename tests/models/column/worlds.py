"""Small columns."""

import bayes_cortex as bc

C = bc.column
# So few cells that codes collide, and every rare branch is taken.
CROWDED = C.Sizes(
    modules=3,
    side=6,
    minicolumns=12,
    cells=5,
    active_minicolumns=4,
    output_cells=50,
    active_output_cells=6,
    sample=3,
)
LOW = {
    "feedforward": 2,
    "lateral": 4,
    "recognition": 5,
    "feedback": 3,
    "location": 3,
    "prediction": 3,
}
# So many cells for a few objects that codes do not collide.
ROOMY = C.Sizes(minicolumns=400, cells=64, output_cells=1024)


def crowded(seed=0, columns=1, sizes=CROWDED, count=4, **options):
    objects = bc.tasks.objects(count, points=4, grid=(3, 3), features=4, seed=seed)
    thresholds = C.Thresholds(**LOW | {"lateral": 1 + 3 * columns, "bursting": 0.75})
    return C.Column(
        objects, columns=columns, sizes=sizes, thresholds=thresholds, seed=seed, **options
    )
