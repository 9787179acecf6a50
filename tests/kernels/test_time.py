"""One pixel's course through acquisitions and epochs, written as letters. Acquisitions are 16 days apart.

F forest, O open, f faintly open, W water, d dark enough for shaded forest or a hazy lake,
g a field in the rains, which looks like forest, x unflagged cloud in the rains,
m mixed but mostly forest, t open by the trees alone, c suspect cloud that looks open,
s suspect shade that looks like forest, - hidden by cloud.
"""

import numpy as np
import pytest

from canopykernels import trees
from canopykernels.forest.openness import OPENNESS_UNITS
from canopykernels.imagery import spectra
from canopykernels.imagery.mode import mode_from
from canopykernels.imagery.observation import NO_DATA
from canopykernels.timeline import change, composite, following, history, ledger, pairs, votes

VOTES = {
    "F": (votes.CLEAR, 100, 0),
    "O": (votes.CLEAR, 0, 15),
    "f": (votes.CLEAR, 100, 5.5),
    "t": (votes.CLEAR, 0, 2),
    "m": (votes.CLEAR, 70, 3.5),
    "g": (votes.CLEAR, 100, 1),
    "x": (votes.CLEAR, 0, 10),
    "W": (votes.CLEAR, votes.WATER, -2),
    "d": (votes.CLEAR, 100, -2),
    "c": (votes.SUSPECT, 0, 9),
    "s": (votes.SUSPECT, 100, 0),
    "-": (votes.HIDDEN, 0, 0),
}
SPECTRA = dict.fromkeys("Ffgm", spectra.FOREST) | {
    "W": [500, 800, 900, 500, 90, 50],
    "d": [210, 350, 260, 1070, 570, 280],
}
CLASSES = {ledger.UNOBSERVED: "-", ledger.STABLE_FOREST: "F", ledger.STABLE_OPEN: "O"}
CLASSES |= {ledger.LOSS: "L", ledger.GAIN: "G", ledger.OPEN_WATER: "W"}
UNTRAINED = change.ChangeModel(
    mode_from(np.zeros(6), np.diag(spectra.FOREST_SPREAD**2)),
    trees.train(np.zeros((len(change.FEATURES), 0), np.int16), np.zeros(0, bool), trees=1, seed=0),
    np.array(False),
)


class Transect:
    """Five like rows of pixels, from each column's letters: a word for each epoch."""

    def __init__(self, columns, years_apart=1, prior=0):
        self.columns = [column.split() for column in columns]
        self.epoch_days = [365 * years_apart * epoch for epoch in range(len(self.columns[0]))]
        self.prior = np.full((5, len(columns)), prior)
        words = self.columns[0]
        epochs = np.array([epoch for epoch, word in enumerate(words) for _ in word])
        numbers = np.array([start + 16 * at for start, word in zip(self.epoch_days, words) for at in range(len(word))])
        self.days = votes.Days(numbers, epochs, np.array([letter in "gx" for letter in "".join(words)]))
        table = np.array([[VOTES[letter] for letter in "".join(column)] for column in self.columns]) * [
            1,
            1,
            OPENNESS_UNITS,
        ]
        self.votes = table.transpose(1, 2, 0)[:, :, None].repeat(5, axis=2).astype(np.int8)

    def of_epoch(self, epoch):
        own = self.days.epoch == epoch
        return self.votes[own], votes.Days(*(field[own] for field in self.days))

    def state(self, epoch):
        tally = composite.Tally(*composite.tally(*self.of_epoch(epoch), self.prior))
        letters = [column[epoch][chosen] for column, chosen in zip(self.columns, tally.chosen[0])]
        bands = np.transpose([SPECTRA.get(letter, spectra.OPEN_LAND[1]) for letter in letters])[:, None].repeat(
            5, axis=1
        )
        rest = tally.likelihood, tally.evidence, tally.water, tally.last_forest, tally.first_open, tally.cleared_after
        return np.array([*bands, *rest], np.int16)

    def layers(self, method=None, threshold=50):
        models = [[(UNTRAINED, 1.0)]] * (len(self.epoch_days) - 1)
        if method == "pairs":
            return pairs.compare_epochs(self.state, models, self.epoch_days, threshold=50, regrowth_days=4 * 365)
        settings = {"epochs": len(self.epoch_days), "threshold": threshold, "regrowth_days": 4 * 365}
        course = following.Course(*following.follow(self.votes, self.days, self.prior, **settings))
        return history.book_course(course, self.state, models, threshold=threshold)


def pixel(letters, method=None, threshold=50, **options):
    layers = Transect([letters] * 3, **options).layers(method, threshold)
    return {name: None if values[2, 1] == NO_DATA else int(values[2, 1]) for name, values in layers.items()}


def steps(found, name):
    return [value for layer, value in found.items() if layer.startswith(f"{name}@")]


def traced(letters, method=None, **options):
    found = pixel(letters, method, **options)
    return "".join(CLASSES[code] for code in steps(found, "change")), found["loss_after"], found["loss_by"]


@pytest.mark.parametrize(
    ("letters", "likelihood", "clear_count"),
    [("FFOF", 75, 4), ("-F-", 100, 1), ("Fcc", 74, 1), ("FFFOO", 0, 5), ("OOggggg", 29, 7), ("--", NO_DATA, 0)],
)
def test_a_composite_shows_the_state_at_its_end(letters, likelihood, clear_count):
    tally = composite.Tally(*composite.tally(*Transect([letters]).of_epoch(0), np.zeros((5, 1)))[:, 0, 0])
    assert (tally.likelihood, tally.clear_count) == (likelihood, clear_count)


def test_the_paper_rule_prefers_whatever_is_closest_to_forest():
    own, days = Transect(["OOFO"]).of_epoch(0)
    tally = composite.Tally(*composite.tally_closest(own, days, own[:, votes.OPENNESS].astype(np.int16))[:, 0, 0])
    assert (tally.chosen, tally.likelihood) == (2, 100)


@pytest.mark.parametrize("method", ["views", "pairs"])
@pytest.mark.parametrize(
    ("epochs", "expected"),
    [
        ("F O", ("L", 0, 365)),
        ("FF OO", ("L", 16, 365)),
        ("FF -- -O", ("-L", 16, 746)),  # across a cloudy year
        ("FF c- FF", ("-F", None, None)),  # suspect cloud is not change
        ("FF O- FF", ("FF", None, None)),  # one bad view
        ("OO FF OO", ("OO", None, None)),
        ("FF FFOO OO", ("LO", 381, 397)),  # cleared inside an epoch, counted once
        ("-- FFOO OO", ("LO", 381, 397)),
        ("-- FF OO", ("-L", 381, 730)),
        ("FF WW WW", ("LW", 16, 365)),
        ("WW dd dd", ("WW", None, None)),
        ("dd WW WW", ("WW", None, None)),
        ("dd OO", ("L", 16, 365)),
    ],
)
def test_yearly_histories(epochs, expected, method):
    assert traced(epochs, method) == expected


@pytest.mark.parametrize(
    ("epochs", "prior", "expected"),
    [
        ("FF OO FF", 1, ("LO", 16, 365)),  # a clearing counts even if it greens again
        ("FFOO OO OO", 1, ("LO", 16, 32)),
        ("FFFF FFOOgggg", 1, ("L", 381, 397)),
        ("FF FFFO OO", 1, ("LO", 397, 413)),  # dated to the first view, which a later epoch confirms
        ("FFFF FFfff", 1, ("F", None, None)),  # a faint change needs more views than a stark one
        ("FFFF FFfffff", 1, ("L", 381, 397)),
        ("FFff FFff FFff", 1, ("FF", None, None)),  # dry forest sheds its leaves every year
        ("FFFF gxxgFF", 1, ("F", None, None)),
        ("gggOO gggOO", -1, ("O", None, None)),  # a record that starts in the rains
        ("OO FF FF", -1, ("OO", None, None)),  # too soon for regrowth
        ("OO FF FF FF FF FF", -1, ("OOOGF", None, None)),
        ("OO gg gg gg gg gg", -1, ("OOOOO", None, None)),
        ("OO FF FO FF FF FF", -1, ("OOOOO", None, None)),
    ],
)
def test_histories_with_seasons(epochs, prior, expected):
    assert traced(epochs, prior=prior) == expected


def test_a_loss_is_provisional_until_a_second_view_and_is_withdrawn_by_forest():
    found = [pixel(f"FFFF FF{since}") for since in ("O", "OO", "OF")]
    assert [each["loss_status@0"] for each in found] == [ledger.PROVISIONAL, ledger.CONFIRMED, 0]
    assert [(each["alert_views"], each["alert_confirmed"]) for each in found] == [(1, None), (2, 413), (0, None)]


def test_a_higher_threshold_asks_for_more_evidence():
    assert [traced("FFFF FFfffff", threshold=threshold)[0] for threshold in (50, 80)] == ["L", "F"]


@pytest.mark.parametrize("method", ["views", "pairs"])
def test_regrowth_after_a_decade_is_real_and_is_told_apart(method):
    assert traced("FF OO FF OO", method, years_apart=10) == ("LGL", 16, 3650)
    found = pixel("FF OO FF OO", method, years_apart=10)
    assert steps(found, "forest_kind") == [following.UNDISTURBED, 0, following.REGROWTH, 0]
    assert steps(found, "lost_forest") == [following.UNDISTURBED, 0, following.REGROWTH]
    assert found["alert_first_seen"] == 3 * 3650


def test_overlapping_rows_of_one_overpass_are_one_view():
    stack = Transect(["FFcOO"]).votes
    votes.count_once(stack, np.array([0, 16, 32, 32, 32]))
    assert stack[:, votes.WEIGHT, 0, 0].tolist() == [votes.CLEAR, votes.CLEAR, votes.ABSENT, votes.CLEAR, votes.ABSENT]


@pytest.mark.parametrize("method", ["views", "pairs"])
@pytest.mark.parametrize(
    ("transects", "expected"),
    [
        ("OOFFFFF OOOFFFF OOOOFFF", "OOFFFFF OOLLFFF"),  # booked once it is two pixels wide
        ("OOOFFFF OOFFFFF", "OOOFFFF"),
        ("FFFFFFF FFFOFFF", "FFFLFFF"),  # a track through the forest
    ],
)
def test_an_edge_that_moves_by_one_pixel_is_not_change(transects, expected, method):
    columns = [" ".join(2 * letter for letter in column) for column in zip(*transects.split())]
    layers = Transect(columns, years_apart=5).layers(method)
    assert ["".join(CLASSES[code] for code in classes[2]) for classes in steps(layers, "change")] == expected.split()


@pytest.mark.parametrize(("metres", "widest"), [(57, 1), (30, 1), (20, 2), (10, 3)])
def test_a_sliver_is_as_wide_on_the_ground_on_every_grid(metres, widest):
    columns = np.tile(np.arange(32), (32, 1))
    for width in (widest, widest + 1):
        changed = (columns >= 12) & (columns < 12 + width)
        assert ledger.slivers(changed, columns < 12, metres)[16].sum() == (width if width == widest else 0)


def change_along(transect):
    return "".join(CLASSES[code] for code in Transect(transect).layers()["change@0"][2])


def test_the_last_strip_of_trees_in_a_field_is_lost_like_any_other():
    field, strip, forest = "OOOO OOOO", "FFFF OOOO", "FFFF FFFF"
    assert change_along([field, field, strip, field, field]) == "OOLOO"
    assert change_along([field, field, strip, forest, forest]) == "OOFFF"


def test_one_view_of_loss_beside_cloud_is_unobserved_unless_it_goes_on_into_the_clear():
    cloud, lost, forest = "F -", "F O", "F F"
    assert change_along([cloud, lost, lost, *[forest] * 6]) == "---FFFFFF"
    assert change_along([cloud, *[lost] * 4, *[forest] * 4]) == "-LLLLFFFF"
    assert change_along(["FF --", "FF OO", "FF OO", "FF FF"]) == "-LLF"


def test_the_trees_alone_clear_nothing_that_lies_within_the_forest():
    assert traced("FFF t")[0] == "F"


@pytest.mark.parametrize("prior", [-1, 0, 1])
def test_a_mixed_pixel_goes_by_its_majority_whatever_the_reference_says(prior):
    assert traced("mmm OOO", prior=prior)[0] == "L"
    assert traced("OOO mmm", prior=prior, years_apart=6)[0] == "G"


def test_a_suspect_view_withdraws_no_alert():
    assert [pixel(letters)["alert_status"] for letters in ("FFF Os", "FFF OF")] == [ledger.PROVISIONAL, 0]


def test_one_open_view_that_forest_refutes_does_not_make_the_past_open():
    assert traced("F O F", years_apart=3)[0] == "FF"
    assert traced("F t", prior=1)[0] == "F"
