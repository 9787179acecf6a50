"""A whole scene as an xarray Dataset, for looking at inputs in a notebook."""

from contextlib import closing

import numpy as np
import rasterio
import xarray as xr
from odc.geo.xr import xr_coords

from canopycube.geo.boxes import Box
from canopycube.io.rasters import gdal_options
from canopycube.sources.offsets import with_true_offset
from canopycube.sources.reading import SceneReader
from canopycube.sources.scene_files import SceneFiles
from canopycube.sources.stored_scene import BANDS, Layer, StoredScene
from canopykernels.imagery.observation import CLOUD, FLAGS, NO_DATA, SHADOW, THERMAL


def load_scene(scene: StoredScene) -> xr.Dataset:
    """Reflectance, and where the product has them, `temperature` in kelvin and its own `cloud` and `shadow` flags."""
    scene = with_true_offset(scene)
    with SceneReader(scene) as reader:
        grid = reader.grid
        observed = reader.read(grid)
    layers = {}
    for index, name in enumerate(BANDS):
        if name in scene.bands:
            layers[name] = _reflectance(scene, scene.bands[name], observed[index])
    if scene.thermal:
        layers["temperature"] = np.where(observed[THERMAL] == NO_DATA, np.nan, observed[THERMAL] / 100 + 273.15)
    if scene.qa:
        layers |= {"cloud": observed[FLAGS] & CLOUD > 0, "shadow": observed[FLAGS] & SHADOW > 0}
    coords = xr_coords(grid, dims=("y", "x"))
    variables = {
        name: xr.Variable(("y", "x"), values, encoding={"grid_mapping": "spatial_ref"})
        for name, values in layers.items()
    }
    return xr.Dataset(variables, coords, {"id": scene.id, "sensor": scene.sensor, "date": scene.date.isoformat()})


def _reflectance(scene: StoredScene, layer: Layer, rounded: np.ndarray) -> np.ndarray:
    """The pipeline rounds to 0.0001. A user checking a value expects the file's full precision."""
    with rasterio.Env(**gdal_options()), closing(SceneFiles(scene, [layer])) as files:
        counts = files.read(layer, Box.whole(files.grid(layer).shape.yx)).values
    exact = counts * layer.scale + layer.offset if counts.shape == rounded.shape else rounded / 10_000
    return np.where(rounded == NO_DATA, np.nan, exact).astype(np.float32)
