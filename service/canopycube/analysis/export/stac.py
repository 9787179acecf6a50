"""The STAC item that describes a set of exported GeoTIFFs."""

import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

import numpy as np
import shapely
import xarray as xr

from canopycube.analysis.windows import epoch_days, grid_of
from canopycube.analysis.zones import lonlat_bounds
from canopycube.geo.geometry import to_lonlat

_EXTENSIONS = ("projection/v1.1.0", "raster/v1.1.0", "classification/v1.1.0")
_COG_TYPE = "image/tiff; application=geotiff; profile=cloud-optimized"


def describe_item(cube: xr.Dataset, layers: Mapping[str, tuple[str, str | None]]) -> dict[str, Any]:
    """A STAC 1.0 item whose assets are `layers`: the variable and epoch or period of each file beside it."""
    grid, title = grid_of(cube), cube.attrs.get("title", "cube")
    assert grid.crs is not None
    footprint = shapely.orient_polygons(to_lonlat(grid.extent.geom, str(grid.crs), steps=8))
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "stac_extensions": [f"https://stac-extensions.github.io/{name}/schema.json" for name in _EXTENSIONS],
        "id": re.sub(r"[^\w-]+", "-", f"{title}-{cube.attrs['version']}"),
        "geometry": shapely.geometry.mapping(footprint),
        "bbox": lonlat_bounds(grid),
        "properties": {
            "title": title,
            "description": f"Forest cover and change. Forest is {cube.attrs.get('forest_definition', 'as mapped')}.",
            "datetime": None,
            "start_datetime": f"{np.min(epoch_days(cube, 'start'))}T00:00:00Z",
            "end_datetime": f"{np.max(epoch_days(cube, 'end'))}T23:59:59Z",
            "proj:epsg": grid.crs.epsg,
            "proj:wkt2": grid.crs.to_wkt(),
            "proj:shape": list(grid.shape.yx),
            "proj:transform": list(grid.transform)[:6],
            "canopycube:version": cube.attrs["version"],
            "canopycube:software": cube.attrs.get("canopycube_version"),
        },
        "links": [],
        "assets": {name.removesuffix(".tif"): _asset(name, cube[layer[0]], layer[1]) for name, layer in layers.items()},
    }


def _asset(file: str, layer: xr.DataArray, step: str | None) -> dict[str, Any]:
    attrs = layer.attrs
    band = {"data_type": layer.dtype.name, "nodata": int(attrs["_FillValue"])}
    band |= {name: attrs[key] for name, key in (("scale", "scale_factor"), ("unit", "units")) if key in attrs}
    if "flag_values" in attrs:
        meanings = zip(attrs["flag_values"], attrs["flag_meanings"].split())
        band["classification:classes"] = [
            {"value": value, "name": name, "description": name} for value, name in meanings
        ]
    title = attrs["long_name"] + (f", {step}" if step else "")
    return {"href": f"./{quote(file)}", "type": _COG_TYPE, "title": title, "roles": ["data"], "raster:bands": [band]}
