"""Inputs on a real S3 server."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr

from canopycube.errors import InputError, SceneError
from canopycube.geo import sinusoidal
from canopycube.io.storage import filesystem
from canopycube.job import load_job
from canopycube.job.region import read_region
from canopycube.sources import find_scenes, list_scenes
from canopycube.sources.maps.cover import read_cover
from canopycube.sources.maps.finding import find_references
from canopycube.sources.trial import try_read
from tests.sources.provider import landsat_items
from tests.sources.samples import OLI, TM, ids, write_hdf, write_product, write_raster

JOB = """region = "region.json"
landsat.source = "scenes"
reference.source = "maps"
yearly = { first = 2008, last = 2019, step = 11 }
"""
REGION = '{"type": "Polygon", "coordinates": [[[-63.91, -8.62], [-63.89, -8.62], [-63.89, -8.59], [-63.91, -8.62]]]}'


def upload(folder, prefix):
    files, path = filesystem(prefix)
    for file in folder.rglob("*.*"):
        files.pipe_file(f"{path}/{file.relative_to(folder)}", file.read_bytes())


def test_a_job_and_all_its_inputs_in_a_bucket(s3, tmp_path):
    folder, window = tmp_path / "up", sinusoidal.window_geobox(47_300, 56_040, 60, 60)
    write_product(folder / "scenes/São Félix")
    shutil.make_archive(folder / "scenes" / TM, "tar", write_product(tmp_path / "packed", TM))
    cover = np.arange(3600).reshape(60, 60).astype("uint8") % 101
    write_hdf(folder / "maps/MOD44B.A2008065.h11v09.061.hdf", cover, 47_300, 56_040)
    write_raster(folder / "maps/cover-2019.tif", cover, window.affine, sinusoidal.SINUSOIDAL)
    (folder / "region.json").write_text(REGION)
    (folder / "job.toml").write_text(JOB)
    upload(folder, s3)
    job = load_job(f"{s3}/job.toml")
    listing, references = find_scenes(job, read_region(job)), find_references(job, read_region(job))
    assert ids(listing) == [TM, OLI]
    for scene, local in zip(listing.scenes, list_scenes(folder / "scenes").scenes):
        xr.testing.assert_identical(scene.load(), local.load())
    assert [reference.year for reference in references.values()] == [2008, 2019]
    for reference in references.values():
        np.testing.assert_array_equal(read_cover(reference, window), cover)


def test_a_replaced_corrupt_or_refused_object(s3, tmp_path, monkeypatch):
    upload(write_product(tmp_path), s3)
    (scene,) = list_scenes(s3).scenes
    (tmp_path / f"{OLI}_SR_B5.TIF").write_bytes(b"II*\0 and no more")
    upload(tmp_path, s3)
    assert list_scenes(s3).scenes[0].fingerprint != scene.fingerprint
    with pytest.raises(SceneError, match="corrupt"):
        try_read(scene)
    with pytest.raises(InputError, match="does not exist"):
        list_scenes(f"{s3}/nothing")
    monkeypatch.setenv("AWS_NO_SIGN_REQUEST", "YES")
    for action in (lambda: list_scenes(s3), lambda: try_read(scene)):
        with pytest.raises(InputError, match="is refused"):
            action()


def test_an_object_replaced_behind_a_saved_item_is_noticed(s3, tmp_path):
    upload(write_product(tmp_path / "up" / OLI).parent, s3)
    (item,) = landsat_items(tmp_path / "up" / OLI, "", s3)
    (tmp_path / "item.json").write_text(json.dumps(item))
    (scene,) = list_scenes(tmp_path / "item.json").scenes
    upload(write_product(tmp_path / "up" / OLI, size=32).parent, s3)
    assert list_scenes(tmp_path / "item.json").scenes[0].fingerprint != scene.fingerprint
