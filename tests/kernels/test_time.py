"""One pixel's course through acquisitions and epochs, written as letters.

F forest, O open, W water, d dark enough for shaded forest or a hazy lake,
c suspect cloud that looks open, - hidden by cloud.
"""

import numpy as np
import pytest

from canopykernels import trees
from canopykernels.imagery import spectra
from canopykernels.imagery.mode import mode_from
from canopykernels.imagery.observation import NO_DATA
from canopykernels.timeline import change, composite, history

SHAPE = (3, 3)
VOTES = {
    "F": (composite.CLEAR, 100, 150),
    "O": (composite.CLEAR, 0, 1500),
    "W": (composite.CLEAR, composite.WATER, 2500),
    "d": (composite.CLEAR, 100, 300),
    "c": (composite.SUSPECT, 0, 900),
    "-": (composite.HIDDEN, 0, 0),
}
CLASSES = {history.UNOBSERVED: "-", history.STABLE_FOREST: "F", history.STABLE_OPEN: "O"}
CLASSES |= {history.LOSS: "L", history.GAIN: "G", history.OPEN_WATER: "W"}
UNTRAINED = change.ChangeModel(
    mode_from(np.zeros(6), np.diag(spectra.FOREST_SPREAD**2)),
    trees.train(np.zeros((len(change.FEATURES), 0), np.int16), np.zeros(0, bool), trees=1, seed=0),
    np.array(False),
)


def votes_of(letters):
    kinds = np.int8, np.uint8, np.int16
    return [composite.Vote(*(np.full(SHAPE, *pair) for pair in zip(VOTES[letter], kinds))) for letter in letters]


def tallied(letters, **options):
    return composite.Tally(*(int(layer[1, 1]) for layer in composite.tally(votes_of(letters), **options)))


def pixel_state(letters, epoch):
    """Acquisition i of epoch e is on day 100 e + i."""
    tally, known = tallied(letters), {"F": spectra.FOREST, "W": [500, 800, 900, 500, 90, 50]}
    known["d"] = [210, 350, 260, 1070, 570, 280]
    spectrum = known.get(letters[tally.chosen], spectra.OPEN_LAND[1])
    days = [NO_DATA if position == NO_DATA else 100 * epoch + position for position in tally[-3:]]
    return np.array([*spectrum, tally.likelihood, tally.evidence, tally.water, *days], np.int16)


def traced(epochs, years_apart=1):
    def state(epoch):
        return np.tile(pixel_state(epochs[epoch], epoch)[:, None, None], SHAPE)

    days = [365 * years_apart * epoch for epoch in range(len(epochs))]
    result = history.trace(state, [[(UNTRAINED, 1.0)]] * (len(epochs) - 1), days, threshold=50, regrowth_days=4 * 365)
    dates = [None if day[1, 1] == NO_DATA else int(day[1, 1]) for day in (result.loss_after, result.loss_by)]
    return "".join(CLASSES[code] for code in result.change[:, 1, 1]), *dates


@pytest.mark.parametrize(
    ("letters", "likelihood", "clear_count"),
    [("FFOF", 75, 4), ("-F-", 100, 1), ("Fcc", 74, 1), ("FFFOO", 0, 5), ("FFFO", 75, 4), ("--", NO_DATA, 0)],
)
def test_every_usable_observation_is_evidence(letters, likelihood, clear_count):
    tally = tallied(letters)
    assert (tally.likelihood, tally.clear_count) == (likelihood, clear_count)


def test_the_paper_rule_prefers_whatever_is_closest_to_forest():
    assert tallied("OOFO", closest=True)[:2] == (2, 100)
    assert tallied("OOFO").likelihood == 25


@pytest.mark.parametrize(
    ("epochs", "expected"),
    [
        ("FF OO", ("L", 1, 100)),
        ("FF -- -O", ("-L", 1, 201)),  # across a cloudy year
        ("FF c- FF", ("-F", None, None)),  # suspect cloud is not change
        ("FF OO FF", ("FF", None, None)),  # one bad composite
        ("OO FF OO", ("OO", None, None)),
        ("FF FFOO OO", ("LO", 101, 102)),  # cleared inside an epoch, counted once
        ("FF FFFO OO", ("FL", 102, 200)),
        ("FFOO OO OO", ("LO", 1, 100)),
        ("-- FFOO OO", ("LO", 101, 102)),
        ("-- FF OO", ("-L", 101, 200)),
        ("FF WW WW", ("LW", 1, 100)),
        ("dd WW WW FF", ("WWG", None, None)),
        ("WW dd dd", ("WW", None, None)),
        ("dd OO", ("L", 1, 100)),
        ("OO FF FF", ("GF", None, None)),
    ],
)
def test_yearly_histories(epochs, expected):
    assert traced(epochs.split()) == expected


def test_regrowth_after_a_decade_is_real_and_the_first_loss_keeps_its_dates():
    assert traced(["FF", "OO", "FF", "OO"], years_apart=10) == ("LGL", 1, 100)


def test_overlapping_rows_of_one_overpass_are_one_view():
    votes = votes_of("FFcOO")
    assert composite.tally(votes).cleared_after[1, 1] != NO_DATA
    composite.count_once(votes[2:])
    assert [vote.weight[1, 1] for vote in votes[2:]] == [composite.ABSENT, composite.CLEAR, composite.ABSENT]
    assert composite.tally(votes).cleared_after[1, 1] == NO_DATA


@pytest.mark.parametrize(
    ("transects", "expected"),
    [
        ("OOFFFFF OOOFFFF OOOOFFF", "OOFFFFF OOLLFFF"),  # booked once it is two pixels wide
        ("OOOFFFF OOFFFFF", "OOOFFFF"),
        ("FFFFFFF FFFOFFF", "FFFLFFF"),  # a track through the forest
    ],
)
def test_an_edge_that_moves_by_one_pixel_is_not_change(transects, expected):
    rows = [np.array([pixel_state(2 * letter, 0) for letter in row]).T for row in transects.split()]
    states, models = [row[:, None].repeat(5, axis=1) for row in rows], [[(UNTRAINED, 1.0)]] * (len(rows) - 1)
    result = history.trace(states.__getitem__, models, list(range(len(rows))), threshold=50, regrowth_days=0)
    assert " ".join("".join(map(CLASSES.get, period[2])) for period in result.change) == expected
    assert ((result.loss_likelihood >= 50) == (result.change == history.LOSS)).all()
