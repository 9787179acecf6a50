import numpy as np
import pytest
import rasterio

from canopycube.demo import Landscape
from canopycube.errors import InputError
from canopycube.sources import tables
from tests.pipelines.optical.scenes import noisy, table_of

LAND = Landscape((200, 200), seed=1, cleared_share=0.6)
BEFORE = LAND.reflectance(2018)


def case(folder, later):
    table = table_of(folder, LAND, 2018)
    table.add("before", 2018, noisy(BEFORE, 0))
    table.add("after", 2019, noisy(later, 1))
    return table


def test_a_misread_scene_is_blamed_and_published_only_on_request(tmp_path, client, monkeypatch):
    # As for a scene that the plan does not sample.
    monkeypatch.setattr(tables, "_check_spectra", lambda scene, location: None)
    table = case(tmp_path, BEFORE[[0, 0, 1, 2, 3, 4]])
    with pytest.raises(InputError, match=r"^Epoch 2019: scene after cannot .* not in nir .* publish_anyway"):
        table.run(client)
    result = table.run(client, "publish_anyway=true")
    assert (result.version, result.warnings[0][:30]) == ("v1", "Epoch 2019: scene after cannot")
    assert not any("Check the reference" in warning for warning in result.warnings)


def test_a_scene_of_another_place_is_blamed(tmp_path, client):
    with pytest.raises(InputError, match=r"^Epoch 2019: scene after shows forest in other places"):
        case(tmp_path, np.roll(BEFORE, (100, 70), (1, 2))).run(client)


def test_a_reversed_reference_is_blamed(tmp_path, client):
    table = case(tmp_path, BEFORE)
    with rasterio.open(tmp_path / "tree-cover.tif", "r+") as raster:
        cover = raster.read()
        raster.write(np.where(cover <= 100, 100 - cover, cover))
    with pytest.raises(InputError, match=r"^The reference tree-cover.tif is the reverse of the imagery"):
        table.run(client)


def test_forest_that_is_truly_all_cleared_is_published(tmp_path, client):
    later, forest = BEFORE.copy(), LAND.forest(2018)
    fields = BEFORE[:, ~forest & ~LAND.water]
    later[:, forest] = fields[:, np.random.default_rng(0).integers(fields.shape[1], size=forest.sum())]
    result = case(tmp_path, later).run(client)
    assert result.hectares["periods"]["2018-2019"]["loss"] > 0.9 * result.hectares["epochs"]["2018"]["forest"]
    assert result.warnings[0].startswith("Epoch 2019: scene after agrees with only")
