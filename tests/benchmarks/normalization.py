"""The experiment of Hansen et al. (2008), Fig. 6: one tree for many scenes, on raw and on normalized bands."""

import numpy as np
from sklearn.tree import DecisionTreeClassifier

from canopykernels.forest import acquisition
from canopykernels.imagery import clouds
from canopykernels.imagery.normalization import normalize
from canopykernels.imagery.observation import FLAGS, NIR, SWIR1, SWIR2
from canopykernels.sampling import draw, rows_at
from tests.benchmarks.samples import plan_of, sample_of
from tests.benchmarks.scored import CASES, frontier, print_row, require_cases

METHODS = ("none", "dark-object", "cross-track")
LEAVES = (2, 8, 32, 128)
PIXELS = 200_000


def pooled(case):
    """For each method, the same clear pixels of every scene, and their labels from the eroded reference."""
    plan, rng = plan_of(case), np.random.default_rng(0)
    scenes = list(plan.all_scenes())
    tables, labels = {method: [] for method in METHODS}, []
    for epoch, scene in scenes:
        sample = sample_of(plan, epoch, scene)
        models = {method: acquisition.fit(sample, acquisition.Method(method, trees=1), 0)[0] for method in METHODS}
        bands = {
            method: normalize(sample.observed, sample.across_km, models[method].normalization) for method in METHODS
        }
        quality = clouds.screen(
            bands["cross-track"], sample.observed[FLAGS], models["cross-track"].sky, buffer=1
        ).quality
        interior = sample.reference.forest_interior | sample.reference.open_interior
        rows = draw(sample.core & interior & (quality == clouds.LOW), PIXELS // len(scenes), rng)
        labels.append(sample.reference.forest_interior.ravel()[rows])
        for method in METHODS:
            tables[method].append(rows_at(bands[method][[NIR, SWIR1, SWIR2]], rows))
    return {method: np.hstack(parts).T for method, parts in tables.items()}, np.concatenate(labels)


def main():
    require_cases()
    print_row("case", "bands", *(f"{leaves} leaves" for leaves in LEAVES))
    for case in (CASES / "porto-velho", frontier("--seed 108 --years 2017 2018 2019 2020 --dates 3")):
        tables, labels = pooled(case)
        for method, table in tables.items():
            trees = (DecisionTreeClassifier(criterion="entropy", max_leaf_nodes=n, random_state=0) for n in LEAVES)
            errors = (1 - tree.fit(table[::2], labels[::2]).score(table[1::2], labels[1::2]) for tree in trees)
            print_row(case.name, method, *(f"{100 * error:.2f} %" for error in errors))


if __name__ == "__main__":
    main()
