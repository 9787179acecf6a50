"""The routes that show cubes: their tiles, a pixel's history, hectares and downloads."""

import json
import logging
import shutil
import tempfile
import threading
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal

import shapely
from fastapi import APIRouter, Header, Query, Response
from fastapi import Path as InPath
from fastapi.responses import FileResponse
from starlette.background import BackgroundTask

import canopycube
from canopycube.analysis import open_cube
from canopycube.analysis.export.formats import export
from canopycube.analysis.export.report import write_report
from canopycube.analysis.maps.rendering import choose_layer
from canopycube.analysis.selection import history_at
from canopycube.analysis.stats.areas import summarize
from canopycube.analysis.zones import as_features
from canopycube.cube.versions import Version, list_versions, read_version
from canopycube.errors import InputError
from canopycube.geo.geometry import area_km2
from canopycube.io.spreadsheets import write_csv
from canopycube.io.storage import without_secrets
from canopycube.server.alert_routes import alert_routes
from canopycube.server.library import Library
from canopycube.server.maps import MAX_ZOOM, CubeMap, Tag, open_map
from canopycube.server.models import Area
from canopycube.server.turns import LONG_REQUESTS, turn

Longitude = Annotated[float, Query(ge=-180, le=180)]
Latitude = Annotated[float, Query(ge=-90, le=90)]
Index = Annotated[int, InPath(ge=0)]
_SVG: dict[int | str, Any] = {200: {"content": {"image/svg+xml": {}}}}
_PNG: dict[int | str, Any] = {200: {"content": {"image/png": {}}}}
# A download is made while the request waits, so it is limited more tightly than a job.
MAX_DOWNLOAD_PIXELS = 200_000_000

logger = logging.getLogger(__name__)


def cube_routes(library: Library, max_area_km2: float) -> APIRouter:
    routes, turns = APIRouter(prefix="/cubes", tags=["cubes"]), threading.Semaphore(LONG_REQUESTS)

    @routes.get("")
    def list_cubes() -> list[dict[str, Any]]:
        """The cubes that have a finished version."""
        return [listed for cube, location in library.cubes().items() if (listed := _listed(cube, location))]

    @routes.get("/{cube}")
    def show_cube(cube: str, version: Tag = None) -> dict[str, Any]:
        """A version's bounds, layers, legends and mapped hectares."""
        location = library.locate(cube)
        described = open_map(location, version).describe()
        return _entry(cube, location, _versions(location)) | described

    @routes.get("/{cube}/tiles/{layer}/{z}/{x}/{y}.png", response_class=Response, responses=_PNG)
    def tile(
        cube: str,
        layer: str,
        z: Annotated[int, InPath(ge=0, le=MAX_ZOOM)],
        x: Index,
        y: Index,
        step: Annotated[str | None, Query(description="An epoch or a period. The last by default.")] = None,
        version: Tag = None,
        if_none_match: Annotated[str | None, Header(include_in_schema=False)] = None,
    ) -> Response:
        """An XYZ tile in Web Mercator."""
        shown = open_map(library.locate(cube), version)
        headers = {"etag": f'"{shown.version.snapshot}-{canopycube.__version__}"'}
        if if_none_match == headers["etag"]:
            return Response(status_code=304, headers=headers)
        return Response(shown.tile(layer, step, z, x, y), headers=headers, media_type="image/png")

    @routes.get("/{cube}/pixel")
    def pixel(cube: str, lon: Longitude, lat: Latitude, version: Tag = None) -> list[dict[str, Any]]:
        """The history of the pixel at a point, with one row for each epoch."""
        table = history_at(open_map(library.locate(cube), version).levels[1], lon, lat).reset_index()
        days = {name: table[name].dt.strftime("%Y-%m-%d") for name in table.select_dtypes("datetime")}
        return json.loads(table.assign(**days).to_json(orient="records", double_precision=4))

    @routes.get("/{cube}/chart.svg", response_class=Response, responses=_SVG)
    def chart(cube: str, lon: Longitude, lat: Latitude, version: Tag = None) -> Response:
        """The views of the pixel at a point, with its date of loss."""
        return Response(open_map(library.locate(cube), version).chart(lon, lat), media_type="image/svg+xml")

    @routes.post("/{cube}/stats")
    def stats(cube: str, area: Area, version: Tag = None) -> dict[str, Any]:
        """Mapped hectares, as one zone of `canopycube stats --json`. Several features count as one area."""
        shown = open_map(library.locate(cube), version)
        region = None if area.region is None else shapely.union_all([f.geometry for f in as_features(area.region)])
        if min(shown.area_km2, float("inf") if region is None else area_km2(region)) > max_area_km2:
            raise InputError(
                f"The area is over this service's limit of {max_area_km2:,.0f} km². Use `canopycube stats`."
            )
        with turn(turns):
            found = summarize(open_cube(shown.location, shown.version.tag), region)
        return found.by_zone()[0] | {"version": shown.version.tag, "warnings": found.warnings}

    @routes.get("/{cube}/downloads/{name}", response_class=FileResponse)
    def download(
        cube: str,
        name: Literal["report.html", "epochs.csv", "periods.csv", "geotiffs.zip"],
        layer: Annotated[str | None, Query(description="Keep the GeoTIFFs to the variables of this layer.")] = None,
        version: Tag = None,
    ) -> Response:
        shown = open_map(library.locate(cube), version)
        if shown.grid.width * shown.grid.height > MAX_DOWNLOAD_PIXELS:
            limit = f"the limit of {MAX_DOWNLOAD_PIXELS:,} pixels"
            raise InputError(f"The cube is over {limit} for downloads. Use `canopycube export`, `stats` or `report`.")
        with turn(turns):
            # The folder also goes when it is collected, should the answer never be sent.
            scratch = tempfile.TemporaryDirectory()
            file = Path(scratch.name, name)
            _write_download(shown, file, layer)
        return FileResponse(file, filename=f"{shown.version.tag}-{name}", background=BackgroundTask(scratch.cleanup))

    routes.include_router(alert_routes(library, max_area_km2, turns))
    return routes


def _versions(location: str) -> list[Version]:
    return _versions_up_to(location, read_version(location)[0].snapshot)


@lru_cache(maxsize=256)
def _versions_up_to(location: str, snapshot: str) -> list[Version]:
    """Listing reads every version, so it is done again only when there is a new one."""
    return list_versions(location)


def _listed(cube: str, location: str) -> dict[str, Any] | None:
    try:
        versions = _versions(location)
    except Exception as error:  # one cube that is unfinished, damaged or gone must not hide the others
        logger.debug("cannot read a cube", extra={"cube": location, "reason": str(error)})
        return None
    return _entry(cube, location, versions)


def _entry(cube: str, location: str, versions: list[Version]) -> dict[str, Any]:
    return {
        "id": cube,
        "name": versions[-1].summary["name"],
        "location": without_secrets(location),
        "epochs": versions[-1].summary.get("epochs", []),
        "versions": [{"tag": version.tag, "written_at": version.written_at} for version in versions],
    }


def _write_download(shown: CubeMap, file: Path, layer: str | None) -> None:
    location, tag = shown.location, shown.version.tag
    if file.suffix == ".html":
        write_report(location, file, version=tag)
    elif file.suffix == ".csv":
        write_csv(summarize(open_cube(location, tag)).table(file.stem.removesuffix("s")), str(file))
    else:
        export(location, file.with_suffix(""), version=tag, variables=choose_layer(layer).variables if layer else ())
        shutil.make_archive(str(file.with_suffix("")), "zip", file.with_suffix(""))
