import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely

import canopycube
from canopycube.analysis.accuracy.estimators import Z_95, StratifiedSample, estimate, sample_size
from tests.analysis.coverage import covered_share
from tests.analysis.cubes import CLOUD, FOREST, OPEN, patchy_states, write_cube

OLOFSSON = """map,mapped_ha,Deforestation,Forest gain,Stable forest,Stable non-forest
Deforestation,18000,66,0,5,4
Forest gain,13500,0,55,8,12
Stable forest,288000,1,0,153,11
Stable non-forest,580500,2,1,9,313
"""


def rounded(figure, digits, divisor=1):
    return round(figure["value"], digits), round(figure["ci95"] / divisor, digits)


def test_the_worked_example_of_olofsson_2014(command, tmp_path):
    (tmp_path / "counts.csv").write_text(OLOFSSON)
    result = command("assess", "--counts", tmp_path / "counts.csv", "--json")
    assert rounded(result["overall"], 6) == (0.946512, 0.018484)
    assert {
        name: (*rounded(one["area_ha"], 2), *rounded(one["users_accuracy"], 4), *rounded(one["producers_accuracy"], 4))
        for name, one in result["classes"].items()
    } == {
        "Deforestation": (21157.76, 6157.63, 0.8800, 0.0740, 0.7487, 0.2133),
        "Forest gain": (11686.15, 3755.83, 0.7333, 0.1008, 0.8472, 0.2544),
        "Stable forest": (285769.93, 15509.84, 0.9273, 0.0397, 0.9345, 0.0343),
        "Stable non-forest": (581386.15, 16281.66, 0.9631, 0.0205, 0.9616, 0.0184),
    }
    assert "21,157.8 ± 6,157.6" in command("assess", "--counts", tmp_path / "counts.csv")
    assert sample_size(np.array([0.02, 0.015, 0.32, 0.645]), np.array([0.7, 0.6, 0.9, 0.95]), 0.01) == 641


def test_the_worked_example_of_stehman_2014():
    mapped = np.array([*"AAAAAAABBBABBBBBBBBBBBCCCCCCBBDDDDDDDDDD"])
    reference = np.array([*"AAAAACBABCABBBBBAABBCCCCCDDBBADDDDDDDCCB"])
    sizes, ones = np.array([40e3, 30e3, 20e3, 10e3]), np.ones(40, int)
    result = estimate(StratifiedSample(np.arange(40) // 10, mapped, reference, ones, ones, sizes, True), [*"ABCD"], 1)
    expected = {
        "area_ha": [(0.35, 0.082248), (0.34, 0.075853), (0.20, 0.064280), (0.11, 0.030722)],
        "users_accuracy": [(0.741935, 0.164542), (0.574468, 0.124782), (0.5, 0.215112), (0.7, 0.152676)],
        "producers_accuracy": [(0.657143, 0.147710), (0.794118, 0.116548), (0.3, 0.150411), (0.636364, 0.162280)],
    }
    assert {key: [rounded(one[key], 6, Z_95) for one in result["classes"].values()] for key in expected} == expected
    assert rounded(result["overall"], 6, Z_95) == (0.63, 0.084642)
    assert result["error_matrix"]["area_shares"]["B"]["C"] == pytest.approx(0.08)


def test_counts_are_matched_by_name_not_by_position_and_totals_are_left_out(command, tmp_path):
    (tmp_path / "plain.csv").write_text("map,mapped_ha,Loss,Rest\nLoss,1000.5,40,10\nRest,9000,2,98\n")
    (tmp_path / "saved.csv").write_text(
        "Error matrix;;;;\nMap;Mapped ha;REST;loss;Total\nLoss;1.000,5;10;40;50\nRest;9000;98;2;100\nTotal;;108;42;150",
        encoding="utf-16",
    )
    plain, saved = (command("assess", "--counts", tmp_path / name, "--json") for name in ("plain.csv", "saved.csv"))
    assert saved == plain


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("66,0,5,4", "1,0,0,0", "at least 2"),
        ("66,", "-66,", "out of range"),
        ("66,", "0.88,", "whole number"),
        ("\nForest gain", "\nRegrowth", "no column for 'Regrowth'"),
        ("\nForest gain", "\nDeforestation", "twice"),
        ("mapped_ha", "pixels", "mapped_ha"),
    ],
)
def test_unusable_counts_are_refused(command, tmp_path, old, new, message):
    (tmp_path / "counts.csv").write_text(OLOFSSON.replace(old, new))
    assert message in command("assess", "--counts", tmp_path / "counts.csv", exits=2)


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("13.500", "1.000,5", 13_500),
        ("13,500", "1,000.5", 13_500),
        ("13.500", "1.000.000", 13_500),
        ("13.500", "20.25", 13.5),
        ("13,500", "9000", None),
        ("'13.500", "9000", None),
        ("13.500", "288.000", None),
    ],
)
def test_thousands_are_told_from_decimals_by_the_column_or_refused(command, tmp_path, first, second, expected):
    (tmp_path / "counts.csv").write_text(f"map;mapped_ha;a;b;notes\na;{first};9;1;checked\nb;{second};1;9;\n")
    result = command("assess", "--counts", tmp_path / "counts.csv", "--json", exits=0 if expected else 2)
    assert result["classes"]["a"]["mapped_ha"] == expected if expected else "thousands or decimals" in result


@pytest.mark.parametrize(
    ("counts", "points"),
    [
        ("1.000;5|5;1.200", 2210),
        ("1,000;5|5;1,200", 2210),
        ("9,000;0,000|1,000;9,000", 19),
        ("1.000;5|5;90", None),
        ("9,000;1,000|1,000;9,000", None),
    ],
)
def test_a_count_of_one_or_a_thousand_is_told_by_the_table_or_refused(command, tmp_path, counts, points):
    (tmp_path / "counts.csv").write_text("map;mapped_ha;a;b\na;10;{}\nb;90;{}\n".format(*counts.split("|")))
    result = command("assess", "--counts", tmp_path / "counts.csv", "--json", exits=0 if points else 2)
    assert result["points"] == points if points else "thousands or decimals" in result


def test_a_workbooks_stored_number_is_never_ambiguous(command, tmp_path):
    table = {"map": np.array(["a", "b"], object), "mapped_ha": [13.125, 9.375], "a": [9, 1], "b": [1, 9]}
    pyogrio.raw.write(str(tmp_path / "counts.xlsx"), None, list(map(np.asarray, table.values())), list(table))
    assert command("assess", "--counts", tmp_path / "counts.xlsx", "--json")["classes"]["a"]["mapped_ha"] == 13.125


@pytest.mark.parametrize(
    ("column", "row", "warned"),
    [
        ("Grand Total", "Grand Total,100,42,108,150", 0),
        ("Gesamt", "Gesamt,100,42,108,150", 2),
        ("Σ", "Soma,,42,108,", 2),
    ],
)
def test_totals_in_any_language_are_not_a_class(command, tmp_path, column, row, warned):
    (tmp_path / "plain.csv").write_text("map,mapped_ha,a,b\na,10,40,10\nb,90,2,98\n")
    (tmp_path / "summed.csv").write_text(f"map,mapped_ha,a,b,{column}\na,10,40,10,50\nb,90,2,98,100\n{row}\n")
    plain, summed = (command("assess", "--counts", tmp_path / name, "--json") for name in ("plain.csv", "summed.csv"))
    assert summed["classes"] == plain["classes"] and len(summed["warnings"]) == warned


@pytest.mark.parametrize(
    ("title", "first", "second", "is_read"),
    [("pixels", 20000, 1090000, True), ("Class code", 3, 15, True), ("DN", 3, 15, False), ("N_h", 900, 900, False)],
)
def test_pixel_counts_and_class_codes_are_not_a_class(command, tmp_path, title, first, second, is_read):
    (file := tmp_path / "counts.csv").write_text(f"map,mapped_ha,{title},a,b\na,10,{first},40,10\nb,90,{second},2,98\n")
    if is_read:
        classes = command("assess", "--counts", file, "--json")["classes"]
        assert {name: classes[name]["area_ha"]["value"] for name in classes} == pytest.approx({"a": 9.8, "b": 90.2})
    else:
        assert repr(title.lower()) in command("assess", "--counts", file, exits=2)


@pytest.fixture(scope="module")
def frontier(tmp_path_factory):
    """A map with errors at the edges of clearings and scattered elsewhere, then a version without; and the truth."""
    states = patchy_states((150, 1100), seed=1)
    truth = np.where(states == CLOUD, FOREST, states)
    flawed = states.copy()
    flawed[1, :75] = np.roll(states[1, :75], 1, axis=1)
    flawed[1][np.random.default_rng(2).random(states[1].shape) < 0.03] = FOREST
    location = tmp_path_factory.mktemp("frontier")
    for version in (flawed, truth):
        write_cube(location, version, (2010, 2020))
    return location, np.array(["stable_forest", "loss", "gain", "stable_non_forest"])[(truth == OPEN).T.dot([2, 1]).T]


@pytest.fixture
def labelled(command, frontier, tmp_path):
    command("sample", frontier[0], tmp_path / "drawn.csv", "--version", "v1")
    points = pd.read_csv(tmp_path / "drawn.csv")
    return points.assign(reference=frontier[1][points["row"], points["col"]])


@pytest.fixture
def assess(command, frontier, tmp_path):
    def run(points, *options, **keywords):
        points.to_csv(tmp_path / "labelled.csv", index=False)
        return command("assess", frontier[0], tmp_path / "labelled.csv", "--json", *options, **keywords)

    return run


def test_a_sample_is_seeded_sized_and_placed_on_its_pixels(command, planted, cube, tmp_path):
    def drawn(name, *options):
        command("sample", planted, tmp_path / name, *options)
        return pd.read_csv(tmp_path / name)

    first = drawn("first.csv", "--size", 90)
    assert len(first.drop_duplicates(["row", "col"])) == 90
    assert first.equals(drawn("again.csv", "--size", 90))
    assert not first.equals(drawn("other.csv", "--size", 90, "--seed", 1))
    stable = drawn("finer.csv", "--target-error", 0.005).query("stratum == 'stable_forest'")
    assert len(stable) == pytest.approx(0.95 * 0.05 / 0.005**2, rel=0.03)
    for point in first.groupby("stratum").head(1).itertuples():
        assert cube[["change", "water"]].canopy.at(point.lon, point.lat).loc["2020", "change"] == point.map
    assert "may hold labels" in command("sample", planted, tmp_path / "first.csv", exits=2)


def test_a_later_version_is_assessed_with_the_strata_of_the_first(assess, labelled, frontier):
    first, later = assess(labelled), assess(labelled, "--version", "v2")
    assert first["overall"]["value"] < 0.99
    assert later["overall"] == {"value": 1, "ci95": 0}
    assert later["classes"]["loss"]["area_ha"] == first["classes"]["loss"]["area_ha"]
    mapped = canopycube.open(frontier[0], "v1").canopy.stats()["loss_ha"][0]
    assert first["classes"]["loss"]["mapped_ha"] == pytest.approx(mapped)


def test_a_sample_of_cover_estimates_the_forest_under_cloud_too(command, assess, frontier, tmp_path):
    command("sample", frontier[0], tmp_path / "cover.csv", "--epoch", "2010", "--version", "v1")
    points = pd.read_csv(tmp_path / "cover.csv")
    classes = assess(points.assign(reference=points["map"].replace("unobserved", "forest")))["classes"]
    epoch = canopycube.open(frontier[0], "v1").canopy.stats(by="epoch").iloc[0]
    assert classes["forest"]["area_ha"]["value"] == pytest.approx(epoch["forest_ha"] + epoch["unobserved_ha"], rel=1e-5)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "ods", "gpkg", "shp", "geojson"])
def test_a_sample_comes_back_reordered_and_respelt_in_any_format(command, assess, labelled, frontier, tmp_path, suffix):
    edited = labelled.sort_values("stratum").round(2)
    edited["reference"] = edited["reference"].str.replace("_", " ").str.title() + " "
    path = tmp_path / f"edited.{suffix}"
    if suffix == "csv":
        edited.rename(columns=str.upper).to_csv(path, sep=";", decimal=",", encoding="utf-16", index=False)
    elif suffix in ("shp", "geojson"):
        points = shapely.to_wkb(shapely.points(edited["lon"], edited["lat"]))
        columns = [edited[name].to_numpy() for name in edited]
        pyogrio.raw.write(str(path), points, columns, list(edited), geometry_type="Point", crs="EPSG:4326")
    else:
        pyogrio.raw.write(str(path), None, [edited[name].to_numpy() for name in edited], list(edited))
    loss = command("assess", frontier[0], path, "--json")["classes"]["loss"]
    assert loss["area_ha"] == pytest.approx(assess(labelled)["classes"]["loss"]["area_ha"])


def test_a_sample_comes_back_from_collect_earth_online(assess, labelled):
    uploaded = labelled.drop(columns=["id", "lon", "lat"]).assign(reference="").add_prefix("pl_")
    plots = uploaded.assign(plotid=labelled["id"], flagged="false")
    samples = plots.assign(**{"What happened?": labelled["reference"]})
    shares = plots.join(100.0 * pd.get_dummies(labelled["reference"], prefix="Change", prefix_sep=":"))
    flagged = samples[:1].assign(**{"flagged": "true", "What happened?": ""})
    expected = assess(labelled)["classes"]
    for download in (pd.concat([flagged, samples, samples[:5]]), shares):
        assert assess(download)["classes"] == expected
    assert "labelled both" in assess(pd.concat([samples, samples[:1].assign(**{"What happened?": "water"})]), exits=2)
    assert "has no reference" in assess(plots, exits=2)


def test_a_geopackage_holds_the_points_and_waits_for_labels(command, frontier, labelled, tmp_path):
    command("sample", frontier[0], tmp_path / "points.gpkg", "--version", "v1")
    info = pyogrio.read_info(tmp_path / "points.gpkg", force_total_bounds=True)
    assert (info["crs"], info["features"]) == ("EPSG:4326", len(labelled))
    assert info["total_bounds"][:2] == pytest.approx(labelled[["lon", "lat"]].min().tolist(), abs=1e-6)
    assert "has no reference" in command("assess", frontier[0], tmp_path / "points.gpkg", exits=2)


def test_points_that_are_unknown_or_deleted_are_owned_up_to(assess, labelled):
    labelled.loc[:2, "reference"] = "unknown"
    assert f"5 of the {len(labelled)} points" in " ".join(assess(labelled[:-2])["warnings"])


def test_a_stray_pixel_that_nobody_can_tell_does_not_cost_the_estimate(command, tmp_path):
    states = np.full((2, 20, 20), FOREST)
    states[0, 3, 3], states[1, 10:] = OPEN, OPEN
    command("sample", cube := write_cube(tmp_path / "cube", states, (2010, 2020)), file := tmp_path / "sample.csv")
    points = pd.read_csv(file)
    points.assign(reference=points["map"].replace("gain", "unknown")).to_csv(file, index=False)
    result = command("assess", cube, file, "--json")
    assert (result["unestimated_ha"], result["classes"]["loss"]["area_ha"]["value"]) == pytest.approx((0.09, 18), 2e-3)


def test_hidden_land_that_nobody_can_tell_is_left_out_and_stated(assess, labelled):
    labelled.loc[labelled["stratum"] == "unobserved", "reference"] = "Cannot tell"
    result = assess(labelled)
    estimated = sum(one["area_ha"]["value"] for one in result["classes"].values())
    assert estimated == pytest.approx(sum(one["mapped_ha"] for one in result["classes"].values()), rel=1e-5)
    assert estimated + result["unestimated_ha"] == pytest.approx(150 * 1100 * 0.09 / 0.9996**2, rel=1e-4)
    assert result["unknown_points"] == (labelled["stratum"] == "unobserved").sum() > 0
    assert f"{result['unestimated_ha']:,.1f} ha are in no class" in " ".join(result["warnings"])


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda points: points.replace({"reference": {"loss": "cleared"}}), "'cleared'"),
        (lambda points: pd.concat([points, points[:1]]), "same pixel"),
        (lambda points: points[:0], "no rows"),
        (lambda points: points.assign(version="v2"), "not in the stratum"),
        (lambda points: points[points["stratum"] != "loss"], "'loss' has 0"),
        (
            lambda points: points.replace({"reference": {"loss": "unknown"}}).query(
                "stratum != 'loss' or reference == 'unknown'"
            ),
            "'loss' has 0",
        ),
    ],
)
def test_a_sample_that_would_mislead_is_refused(assess, labelled, edit, message):
    assert message in assess(edit(labelled), exits=2)


@pytest.mark.slow
def test_the_interval_holds_the_true_loss_95_times_in_100(frontier):
    assert 0.92 <= covered_share(canopycube.open(frontier[0], "v1"), frontier[1], samples=500) <= 0.98
