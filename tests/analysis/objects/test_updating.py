import numpy as np
import pandas as pd
import pytest
import shapely

import canopycube
from canopycube.analysis.objects import legend
from canopycube.analysis.objects.review import agreement_tables
from canopycube.analysis.objects.tally import ratio_estimate
from canopycube.errors import InputError
from canopycube.geo.geometry import LONLAT, transformer
from canopykernels.objects.updating import Cover, cover_from_shares
from tests.analysis.objects.cubes import write_job
from tests.analysis.objects.maps import labels_of, read_map, save_map, share_in


@pytest.fixture(scope="module")
def updated(frontier_path, tmp_path_factory):
    """Our own map of 2012, carried to 2017."""
    out = tmp_path_factory.mktemp("updated") / "2017.gpkg"
    return out, canopycube.open(frontier_path).canopy.update(out, epoch=2017)


def test_an_update_finds_the_true_classes(updated, frontier, land):
    objects = read_map(updated[0])
    labels = labels_of(objects, frontier)
    true = cover_from_shares(*(share_in(labels, mask, labels > 0) for mask in (land.forest(2017), land.water)))
    assert np.mean(objects["class_2017"] == legend.CODES[true]) > 0.95
    assert objects["area_ha"].min() >= 5
    lost = 0.09 * (land.forest(2012) & ~land.forest(2017) & (labels > 0)).sum()
    assert updated[1]["periods"]["2012-2017"]["deforestation_ha"] == pytest.approx(lost, rel=0.1)
    assert frontier.canopy.tally(updated[0])["area_ha"] == pytest.approx(updated[1]["area_ha"])


def test_a_corrected_map_is_tallied_and_fed_back(updated, frontier, frontier_path, command, tmp_path):
    objects = read_map(updated[0])
    edited = objects.index[(objects["class_2012"] == "TC") & (objects["class_2017"] == "TC")][:7]
    objects.loc[edited, "class_2017"] = " other wooded LAND"
    corrected = save_map(objects.assign(area_ha=0.0), tmp_path / "corrected.gpkg")
    tallied = command("tally", frontier_path, corrected, "--json")
    assert tallied["epochs"]["2017"]["classes_ha"]["OWL"] == pytest.approx(objects["area_ha"][edited].sum())
    assert tallied["agreement"]["classes"]["counts"]["TC"]["OWL"] == 7
    assert tallied["agreement"]["classes"]["overall"] == pytest.approx(1 - 7 / len(objects))
    assert "commission" in command("tally", frontier_path, corrected)

    command("update", frontier_path, tmp_path / "2022.gpkg", "--set", f"update.earlier={corrected}")
    later = read_map(tmp_path / "2022.gpkg")
    for column in ("class_2012", "class_2017"):
        was, now = (np.r_[0, t[column].map(legend.parse_class)][labels_of(t, frontier)] for t in (objects, later))
        np.testing.assert_array_equal(was, now)
    assert later["area_ha"].min() >= 5
    assert later["class_2022"][labels_of(later, frontier)[115, 420] - 1] == "CS"


@pytest.mark.parametrize("name", ["map.geojson", "map.shp", "map.gpkg"])
def test_a_map_in_degrees_with_a_polygon_drawn_on_top(updated, frontier, tmp_path, name):
    table = read_map(updated[0])[["class_2012", "geometry"]].rename(columns={"class_2012": "CLASS_2012"})
    largest = table["geometry"][shapely.area(table["geometry"]).argmax()]
    drawn = shapely.maximum_inscribed_circle(largest).coords[0]
    table.loc[len(table)] = "3", shapely.Point(np.floor(np.divide(drawn, 30)) * 30).buffer(45, cap_style="square")
    table["geometry"] = shapely.transform(
        table["geometry"], transformer("EPSG:32620", LONLAT).transform, interleaved=False
    )
    table.attrs["crs"] = LONLAT
    result = frontier.canopy.tally(save_map(table, tmp_path / name))
    assert result["area_ha"] == pytest.approx(updated[1]["area_ha"])
    assert result["epochs"]["2012"]["classes_ha"]["OWL"] == pytest.approx(0.81, abs=0.01)
    assert "overlap on 0.8 ha" in result["warnings"][0]


def test_maps_that_cannot_be_updated_are_refused(updated, frontier, tmp_path):
    objects, out = read_map(updated[0]), tmp_path / "out.gpkg"
    broken = {
        "Feature 1 .* class_2017 = jungle": objects.assign(class_2017="jungle"),
        "Give it a column class_2017": objects.drop(columns=["class_2012", "class_2017"]),
        "no later epoch": objects.assign(class_2022="TC"),
        "lies in the cube": objects.assign(geometry=shapely.transform(objects["geometry"], lambda xy: xy + 1e5)),
    }
    for number, (message, table) in enumerate(broken.items()):
        with pytest.raises(InputError, match=message):
            frontier.canopy.update(out, earlier=save_map(table, tmp_path / f"{number}.gpkg"))
    with pytest.raises(InputError, match="is the earlier map"):
        frontier.canopy.update(updated[0], earlier=updated[0], overwrite=True)
    assert not out.exists()


def test_regrowth_is_found_when_nothing_is_kept_and_warned_of_otherwise(frontier, land, tmp_path):
    part = frontier.isel(y=slice(40, 200), x=slice(60, 260))
    earlier = part.canopy.segments(epochs=[2012], legend="trees", min_area=5)
    # Called open, the forest seems to have grown back by 2017. Its earlier spectrum is that of the open land.
    bands, forest = ["blue", "green", "red", "nir", "swir1", "swir2"], land.forest(2012)[40:200, 60:260]
    regrown = earlier.index[earlier["class_2012"] == "TC"][:3]
    earlier.loc[regrown, "class_2012"] = "OL"
    was_open = np.isin(labels_of(earlier, part), regrown + 1)
    part = part.compute()
    for band in bands:
        part[band].values[0][was_open] = np.median(part[band].values[0][~forest])
    settings = {"earlier": save_map(earlier, tmp_path / "earlier.gpkg"), "epoch": 2017}
    kept, tested = (
        part.canopy.update(tmp_path / "a.gpkg", **settings),
        part.canopy.update(tmp_path / "b.gpkg", keep=[], **settings),
    )
    found = [result["periods"]["2012-2017"]["reforestation_ha"] for result in (kept, tested)]
    assert found[1] - found[0] > 0.5 * earlier["area_ha"][regrown].sum()
    for result in (kept, part.canopy.tally(tmp_path / "a.gpkg")):
        assert "untested, so reforestation may be far too low" in result["warnings"][-1]
    assert "untested" not in str(tested["warnings"])


@pytest.mark.parametrize("dissolve", [True, False])
def test_a_job_file_says_whether_objects_nest_in_each_earlier_polygon(
    frontier, frontier_path, land, command, tmp_path, dissolve
):
    strips = [land.grid[40:140, left : left + 10].extent.geom for left in range(60, 160, 10)]
    earlier = pd.DataFrame({"class_2012": np.full(10, "TC", object), "geometry": strips})
    earlier.attrs["crs"] = str(land.grid.crs)
    save_map(earlier, tmp_path / "earlier.gpkg")
    table = f'[update]\nearlier = "earlier.gpkg"\ndissolve = {str(dissolve).lower()}\n'
    assert (
        command("update", write_job(tmp_path, frontier_path, table), tmp_path / "out.gpkg", "--json")["epoch"] == "2017"
    )
    labels, parents = labels_of(read_map(tmp_path / "out.gpkg"), frontier), labels_of(earlier, frontier)
    is_nested = len(np.unique(labels * 100 + parents)) == len(np.unique(labels))
    assert is_nested != dissolve


def test_agreement_reproduces_table_2_of_the_paper():
    counts = [212_193, 4_887, 11_487, 29_665]
    detected, changed = np.repeat([False, False, True, True], counts), np.repeat([False, True, False, True], counts)
    classes = [np.where(flags, Cover.OL, Cover.TC) for flags in (detected & False, detected, changed)]
    table = agreement_tables(*classes, detected)["change"]
    assert table["overall"] == pytest.approx(0.9366, abs=5e-5)
    assert list(table["commission"].values()) == pytest.approx([0.0225, 0.2791], abs=5e-5)
    assert list(table["omission"].values()) == pytest.approx([0.0514, 0.1414], abs=5e-5)


def test_the_interval_covers_the_truth_about_as_often_as_it_says():
    random = np.random.default_rng(0)
    seen = random.uniform(20_000, 40_000, 1000)
    found = seen * random.beta(2, 18, 1000)
    samples = (random.choice(1000, 40, replace=False) for _ in range(300))
    estimates = [ratio_estimate(found[units], seen[units], np.ones(40), seen.sum()) for units in samples]
    assert 0.9 < np.mean([abs(e["value"] - found.sum()) <= e["ci95"] for e in estimates]) < 0.985
    assert ratio_estimate(found[:1], seen[:1], np.ones(1), 1e6)["ci95"] is None
