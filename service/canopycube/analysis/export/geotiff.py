"""One layer of a cube as a Cloud-Optimized GeoTIFF."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import rasterio
import rasterio.shutil
import xarray as xr
from odc.geo.geobox import GeoBox
from rasterio.io import DatasetWriter
from rasterio.windows import Window

from canopycube.analysis.maps.colours import as_bytes
from canopycube.analysis.maps.rendering import palette
from canopycube.analysis.readers import StoreReader, reader_of
from canopycube.analysis.windows import all_windows, grid_of
from canopycube.geo import CHUNK

_CACHE_BYTES = 64 * 2**20
# Half a chunk, so that a cube of one chunk has an overview too.
_BLOCK = CHUNK // 2
_COG = {"driver": "COG", "compress": "deflate", "bigtiff": "if_safer", "num_threads": "all_cpus"}


def write_cog(cube: xr.Dataset, variable: str, step: str | None, path: Path) -> None:
    """Write a layer of an undecoded cube."""
    layer, reader = cube[variable], reader_of(cube)
    assert isinstance(reader, StoreReader)
    about = {key: cube.attrs[key] for key in ("title", "version", "forest_definition") if key in cube.attrs}
    with new_cog(path, grid_of(cube), layer.dtype.name, layer.attrs, palette(variable, cube)) as raster:
        raster.update_tags(variable=variable, **about, **({str(layer.dims[0]): step} if step else {}))
        for box in all_windows(cube):
            raster.write(reader.read_stored(variable, step, box), 1, window=Window.from_slices(*box))


@contextmanager
def new_cog(
    path: Path, grid: GeoBox, dtype: str, attrs: Mapping[str, Any], colours: Mapping[int, str] | None
) -> Iterator[DatasetWriter]:
    """Yield one band to write, described by its CF `attrs`. GDAL can only copy to a COG, so this is a draft of it."""
    draft = path.with_suffix(".draft.tif")
    shape = {"height": grid.height, "width": grid.width, "count": 1, "dtype": dtype}
    place = {"crs": str(grid.crs), "transform": grid.transform, "nodata": attrs["_FillValue"]}
    tiles = {"tiled": True, "blockxsize": _BLOCK, "blockysize": _BLOCK, "sparse_ok": True, "bigtiff": "yes"}
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        with rasterio.open(draft, "w", driver="GTiff", compress="packbits", **shape, **place, **tiles) as raster:
            raster.set_band_description(1, attrs["long_name"])
            raster.scales, raster.units = [attrs.get("scale_factor", 1)], [attrs.get("units", "")]
            raster.update_tags(1, **{key: attrs[key] for key in ("flag_values", "flag_meanings") if key in attrs})
            if colours:
                raster.write_colormap(1, dict(zip(colours, map(tuple, as_bytes(list(colours.values())).tolist()))))
            yield raster
        # The mean of two classes or two dates is neither.
        smooth = "scale_factor" in attrs
        options = {"resampling": "average", "predictor": "yes"} if smooth else {"resampling": "nearest"}
        rasterio.shutil.copy(draft, path, blocksize=_BLOCK, level=3, **_COG, **options)
    draft.unlink()
