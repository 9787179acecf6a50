"""Tiny Landsat products, maps and jobs with known values."""

import numpy as np
import pytest
import rasterio
from affine import Affine

from canopycube.geo import sinusoidal
from canopycube.job import parse_job
from canopycube.job.region import read_region
from canopycube.sources import find_scenes

OLI = "LC08_L2SP_232066_20190727_20200827_02_T1"
TM = "LT05_L2SP_232066_20080810_20200829_02_T1"
UTM = Affine(30, 0, 400_005, 0, -30, -950_025)
REGION = [-63.91, -8.62, -63.89, -8.59]
EPOCHS = [{"name": str(year), "start": f"{year}-01-01", "end": f"{year}-12-31"} for year in (2008, 2019)]


def oli_on(day, processed="20200827", tier="T1", row="066"):
    return f"LC08_L2SP_232{row}_{day}_{processed}_02_{tier}"


def write_raster(path, values, transform=UTM, crs="EPSG:32620", **options):
    values = values.reshape(-1, *values.shape[-2:])
    count, height, width = values.shape
    path.parent.mkdir(parents=True, exist_ok=True)
    options = {"tiled": True, "blockxsize": 64, "blockysize": 64, "compress": "deflate"} | options
    with rasterio.open(path, "w", "GTiff", width, height, count, crs, transform, values.dtype, **options) as file:
        file.write(values)
    return path


def mtl_text(groups, root="LANDSAT_METADATA_FILE"):
    lines = [f"GROUP = {root}"]
    for group, values in groups.items():
        lines += [f"GROUP = {group}", *(f"{key} = {value}" for key, value in values.items()), f"END_GROUP = {group}"]
    return "\n".join([*lines, f"END_GROUP = {root}", "END"])


def write_product(folder, name=OLI, cloud=10, size=64, **place):
    """Write a Collection 2 Level-2 product in which band n holds counts from 8000 + 1000 n."""
    noise = np.random.default_rng(0).integers(0, 900, (size, size))
    for number in (2, 3, 4, 5, 6, 7) if name[1] == "C" else (1, 2, 3, 4, 5, 7):
        write_raster(folder / f"{name}_SR_B{number}.TIF", (8000 + 1000 * number + noise).astype("uint16"), **place)
    write_raster(folder / f"{name}_QA_PIXEL.TIF", np.full((size, size), 21824, "uint16"), **place)
    if "L2SP" in name:
        write_raster(folder / f"{name}_ST_TRAD.TIF", np.full((size, size), 9000, "int16"), **place)
    attributes = {"CLOUD_COVER": cloud, "SUN_AZIMUTH": 55.0, "SUN_ELEVATION": 50.0}
    (folder / f"{name}_MTL.txt").write_text(mtl_text({"IMAGE_ATTRIBUTES": attributes}))
    return folder


def write_hdf(path, values, row, col):
    """Write tree cover in the container of MOD44B, with its first pixel at `row` and `col` of the MODIS grid."""
    hdf = pytest.importorskip("pyhdf.SD")
    box = sinusoidal.window_geobox(row, col, *values.shape).boundingbox
    path.parent.mkdir(parents=True, exist_ok=True)
    file = hdf.SD(str(path), hdf.SDC.WRITE | hdf.SDC.CREATE)
    corners = f"UpperLeftPointMtrs=({box.left:f},{box.top:f})\nLowerRightMtrs=({box.right:f},{box.bottom:f})"
    file.attr("StructMetadata.0").set(hdf.SDC.CHAR8, f"{corners}\nProjection=GCTP_SNSOID\n")
    for name, content in (("Percent_NonTree_Vegetation", values // 2), ("Percent_Tree_Cover", values)):
        dataset = file.create(name, hdf.SDC.UINT8, values.shape)
        dataset[:] = content
        dataset.endaccess()
    file.end()
    return path


def make_job(source=None, region=REGION, epochs=EPOCHS, tables=None, **landsat):
    landsat_table = {"landsat": {"source": str(source), **landsat}} if source else {}
    return parse_job({"region": region, "epochs": epochs} | landsat_table | (tables or {}), ".")


def found_by(source, **settings):
    job = make_job(source, **settings)
    return find_scenes(job, read_region(job))


def ids(listing):
    return [scene.id for scene in listing.scenes]


def reasons(listing):
    return {item.id: item.reason for item in listing.passed_over}
