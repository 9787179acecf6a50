"""The method of Hansen et al. (2008) as a capable analyst would script it: `python baseline.py JOB.toml OUT.zarr`.

It is the yardstick for speed, so it uses nothing of canopycube: plain rasterio, SciPy and scikit-learn on every core,
all in memory. It does less than the product must. Clouds come from QA_PIXEL alone, and nothing is staged, versioned or
checked. The paper's photo-interpreted change labels are replaced by pixels whose likelihood fell from 90 to 10.
"""

import csv
import datetime as dt
import itertools
import sys
import tomllib
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr
from affine import Affine
from pyproj import CRS
from rasterio.enums import Resampling
from rasterio.vrt import WarpedVRT
from rasterio.warp import transform_bounds
from scipy import ndimage
from sklearn.ensemble import RandomForestClassifier

RNG = np.random.default_rng(0)
STABLE_FOREST, STABLE_NON_FOREST, LOSS, GAIN, WATER, NO_DATA = 1, 2, 3, 4, 5, 255
# The paper's parameters: percent tree cover, an erosion of two MODIS pixels, and its trees and samples.
FOREST_COVER, ERODED_PIXELS, FOREST_VALUE = 60, 15, 100
TREES, FOREST_SAMPLE, LOSS_SAMPLE, UNCHANGED_SAMPLE = 30, 30_000, 9_250, 27_750
# About the counts of TM for a reflectance of 1, in NIR, SWIR1 and SWIR2.
COUNTS = (250, 450, 650)
QA_CLOUD_OR_SHADOW, MOD44B_WATER = 0b11010, 200
NEIGHBOURS = (1, 3, 3)


def read(file, grid, band=1, resampling=Resampling.bilinear):
    options = {"resampling": resampling, "dtype": "float32", "nodata": np.nan}
    with rasterio.open(file) as raster, WarpedVRT(raster, **options, **grid) as warped:
        return warped.read(band)


def acquisitions(source, grid, start, end):
    """Yield the NIR, SWIR1 and SWIR2 reflectance of each acquisition, NaN where it is not clear."""
    if source.suffix == ".csv":
        for row in csv.DictReader(source.read_text().splitlines()):
            if start <= dt.date.fromisoformat(row["date"]) <= end:
                yield read(source.parent / row["file"], grid, (4, 5, 6)) * float(row["scale"]) + float(row["offset"])
        return
    for folder in sorted(source.iterdir()):
        if start <= dt.date.fromisoformat(folder.name.split("_")[3]) <= end:
            stem = folder / folder.name
            numbers = (5, 6, 7) if folder.name.startswith("LC08") else (4, 5, 7)
            bands = np.stack([read(f"{stem}_SR_B{number}.TIF", grid) for number in numbers]) * 2.75e-5 - 0.2
            quality = np.nan_to_num(read(f"{stem}_QA_PIXEL.TIF", grid, resampling=Resampling.nearest), nan=1)
            bands[:, ndimage.binary_dilation(quality.astype("uint16") & QA_CLOUD_OR_SHADOW > 0)] = np.nan
            yield bands


def normalize(bands, intact):
    """Move intact forest to FOREST_VALUE, and take out its slope across the track."""
    rows, cols = np.nonzero(intact & np.isfinite(bands[0]))
    for band, counts in zip(bands, COUNTS):
        band *= counts
        band += FOREST_VALUE - np.median(band[rows, cols])
        slope, intercept = np.polyfit(cols[::7], band[rows[::7], cols[::7]], 1)
        band -= (slope * np.arange(band.shape[1]) + intercept - FOREST_VALUE).astype("float32")


def bagged_likelihood(features, valid, training, labels):
    """Percent likelihood at the valid pixels from fully grown trees, trained at the flat indices `training`."""
    table = features.reshape(len(features), -1)
    trees = RandomForestClassifier(TREES, max_features=None, n_jobs=-1, random_state=0)
    trees.fit(table[:, training].T, labels)
    likelihood = np.full(valid.shape, np.nan, "float32")
    likelihood[valid] = 100 * trees.predict_proba(features[:, valid].T)[:, 1]
    return likelihood


def sample(mask, count):
    indices = np.flatnonzero(mask)
    return RNG.choice(indices, min(count, len(indices)), replace=False)


def composite(scenes, intact, open_land):
    """The likelihood, and then the bands, of the clear acquisition that is nearest to FOREST_VALUE."""
    best = np.full((4, *intact.shape), np.nan, "float32")
    least_distance = np.full(intact.shape, np.inf, "float32")
    for bands in scenes:
        valid = np.isfinite(bands).all(axis=0)
        if not (valid & intact).any() or not (valid & open_land).any():
            continue
        normalize(bands, intact)
        filled = np.nan_to_num(bands, nan=FOREST_VALUE)
        ratios = filled[[0, 0, 1]] / np.maximum(filled[[1, 2, 2]], 1)
        mean = ndimage.uniform_filter(filled, NEIGHBOURS)
        variance = ndimage.uniform_filter(filled**2, NEIGHBOURS) - mean**2
        features = np.concatenate([filled, ratios, mean, variance])
        training = sample(valid & (intact | open_land), FOREST_SAMPLE)
        likelihood = bagged_likelihood(features, valid, training, intact.ravel()[training])
        distance = abs(bands - FOREST_VALUE).sum(axis=0)
        nearer = distance < least_distance
        best[0, nearer] = likelihood[nearer]
        best[1:, nearer] = bands[:, nearer]
        least_distance[nearer] = distance[nearer]
    return best


def change_between(before, after, water):
    valid = np.isfinite(before[0]) & np.isfinite(after[0])
    difference = np.nan_to_num(after - before)
    features = np.concatenate([before, after, difference, ndimage.uniform_filter(difference, NEIGHBOURS)])
    lost = sample((before[0] > 90) & (after[0] < 10), LOSS_SAMPLE)
    training = np.concatenate([lost, sample(valid & (abs(difference[0]) < 20), UNCHANGED_SAMPLE)])
    loss = bagged_likelihood(np.nan_to_num(features), valid, training, np.arange(len(training)) < len(lost))
    gain = (before[0] < 10) & (after[0] > 90)
    conditions = [~valid, water, loss >= 30, gain, after[0] >= 50]
    return np.select(conditions, [NO_DATA, WATER, LOSS, GAIN, STABLE_FOREST], STABLE_NON_FOREST).astype("uint8")


def main(job_file, out):
    job, home = tomllib.loads(job_file.read_text()), job_file.parent
    crs = CRS(32601 + int((job["region"][0] + job["region"][2]) / 2 + 180) // 6)
    west, south, east, north = np.array(transform_bounds(4326, crs, *job["region"])) // 30 * 30 + 15
    width, height = int(east - west) // 30, int(north - south) // 30
    grid = {"crs": crs, "transform": Affine(30, 0, west, 0, -30, north), "width": width, "height": height}
    cover = read(home / job["reference"]["source"], grid, resampling=Resampling.nearest)
    intact = ndimage.minimum_filter((cover >= FOREST_COVER) & (cover <= 100), 2 * ERODED_PIXELS + 1)
    open_land = ndimage.minimum_filter(cover < FOREST_COVER, 2 * ERODED_PIXELS + 1)
    epochs = [
        composite(acquisitions(home / job["landsat"]["source"], grid, epoch["start"], epoch["end"]), intact, open_land)
        for epoch in job["epochs"]
    ]
    likelihood = np.stack([np.nan_to_num(epoch[0], nan=NO_DATA) for epoch in epochs]).round().astype("uint8")
    coordinates = {
        "x": west + 15 + 30 * np.arange(width),
        "y": north - 15 - 30 * np.arange(height),
        "spatial_ref": ((), 0, {"crs_wkt": crs.to_wkt()}),
    }
    cube = xr.Dataset({"forest_likelihood": (("epoch", "y", "x"), likelihood)}, coordinates)
    if changes := [change_between(*pair, cover == MOD44B_WATER) for pair in itertools.pairwise(epochs)]:
        cube["change"] = ("period", "y", "x"), np.stack(changes)
    cube.to_zarr(out, mode="w", consolidated=False)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), sys.argv[2])
