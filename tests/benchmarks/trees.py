"""Our trees against scikit-learn's, on one core: `python -m tests.benchmarks.trees`.

On the training table and the pixels of one frontier acquisition, with the default labels and the paper's.
"""

import time

import numpy as np

from canopykernels.forest import acquisition
from canopykernels.forest import features as forest
from canopykernels.forest import labels as forest_labels
from canopykernels.imagery import clouds
from canopykernels.imagery.normalization import normalize
from tests.benchmarks.samples import plan_of, sample_of
from tests.benchmarks.scored import frontier, print_row


def main():
    for inputs in _tree_inputs():
        _race_trees(*inputs)


def show(name, top, bottom):
    print_row(name, f"{top / bottom:.2f}", f"{top:.3g} s / {bottom:.3g} s")


def _race_trees(name, training, pixels):
    from sklearn.ensemble import RandomForestClassifier

    from canopykernels.trees import predict, train
    from canopykernels.trees.ensemble import from_sklearn

    def timed(function, *arguments, **options):
        start = time.process_time()
        return function(*arguments, **options), time.process_time() - start

    table, labels = training
    predict(train(table, labels, trees=1, seed=0), pixels[:, :64])
    ensemble, quick = timed(train, table, labels, trees=30, seed=0)
    forest = RandomForestClassifier(30, criterion="entropy", max_features=None, random_state=0)
    show(f"tree training, scikit-learn / ours, {name}", timed(forest.fit, table.T, labels)[1], quick)
    expected, slow = timed(forest.predict_proba, np.ascontiguousarray(pixels.T, np.float32))
    show(
        f"inference of the same trees, scikit-learn / ours, {name}",
        slow,
        timed(predict, from_sklearn(forest), pixels)[1],
    )
    agreement = np.mean((predict(ensemble, pixels) >= 50) == (expected[:, 1] >= 0.5))
    reseeded = forest.set_params(random_state=1).fit(table.T, labels).predict(pixels.T)
    ceiling = np.mean(reseeded == (expected[:, 1] >= 0.5))
    print_row(f"labels that agree, {name}", f"{agreement:.4f}", f"scikit-learn with another seed: {ceiling:.4f}")


def _tree_inputs():
    plan, rng = plan_of(frontier()), np.random.default_rng(0)
    sample = sample_of(plan, *list(plan.all_scenes())[-1])
    model, _ = acquisition.fit(sample, acquisition.Method(), 0)
    bands = normalize(sample.observed, sample.across_km, model.normalization)
    clear = sample.core & (clouds.screen(bands, sample.observed[-1], model.sky, buffer=1).quality == clouds.LOW)
    features = forest.forest_features(bands, model.mode)
    pixels = np.ascontiguousarray(features[:, clear])
    yield (
        "cleaned labels",
        forest_labels.cleaned_training(features, model.mode, sample.reference, clear, 30_000, rng),
        pixels,
    )
    training = forest_labels.reference_training(features, sample.reference, clear, 30_000, rng)
    yield "the paper's labels", training, pixels[: len(training[0])]


if __name__ == "__main__":
    main()
