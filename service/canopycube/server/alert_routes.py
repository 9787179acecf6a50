"""The routes that list a cube's alerts, and show one with its images."""

import json
import threading
from functools import lru_cache
from typing import Annotated, Any

import shapely
from fastapi import APIRouter, Query

from canopycube.analysis import open_cube
from canopycube.analysis.alerts.finding import Alerts, find_alerts
from canopycube.analysis.alerts.images import Chip, alert_images
from canopycube.analysis.maps.chart import data_url
from canopycube.analysis.objects.polygons import in_degrees
from canopycube.errors import InputError
from canopycube.io.spreadsheets import as_records
from canopycube.server.errors import NotFoundError
from canopycube.server.library import Library
from canopycube.server.maps import CubeMap, Tag, open_map
from canopycube.server.turns import turn

Since = Annotated[
    str | None, Query(max_length=40, description="A tag such as v2, or a day. The previous version by default.")
]
MAX_LISTED = 500


def alert_routes(library: Library, max_area_km2: float, turns: threading.Semaphore) -> APIRouter:
    routes = APIRouter()

    @lru_cache(maxsize=8)
    def search(location: str, tag: str, snapshot: str, since: str | None) -> Alerts:
        """Kept, since a page then asks for each alert's images."""
        with turn(turns):
            return find_alerts(open_cube(location, tag), since)

    def alerts_of(shown: CubeMap, since: str | None) -> Alerts:
        if shown.area_km2 > max_area_km2:
            raise InputError(
                f"The cube is over this service's limit of {max_area_km2:,.0f} km². Use `canopycube alerts`."
            )
        return search(shown.location, shown.version.tag, shown.version.snapshot, since)

    @routes.get("/{cube}/alerts")
    def list_alerts(
        cube: str,
        since: Since = None,
        version: Tag = None,
        offset: Annotated[int, Query(ge=0, le=10**9)] = 0,
        limit: Annotated[int, Query(ge=1, le=MAX_LISTED)] = 100,
    ) -> dict[str, Any]:
        """What `canopycube alerts --json` prints, for some of the alerts, newest first. Each has its `geometry`."""
        shown = open_map(library.locate(cube), version)
        found = alerts_of(shown, since)
        page = found.table.iloc[offset : offset + limit]
        outlines = shapely.to_geojson(in_degrees(page["geometry"].to_numpy(), str(shown.grid.crs)))
        records = as_records(page.drop(columns="geometry"))
        listed = [record | {"geometry": json.loads(text)} for record, text in zip(records, outlines)]
        return found.about() | {"count": len(found.table), "alerts": listed}

    @routes.get("/{cube}/alerts/{alert}")
    def show_alert(cube: str, alert: str, since: Since = None, version: Tag = None) -> dict[str, Any]:
        """An alert's images `before` and `after`, each a `day` and a PNG's data URL or null, and its `chart` as SVG."""
        shown = open_map(library.locate(cube), version)
        table = alerts_of(shown, since).table
        if (rows := table[table["id"] == alert]).empty:
            raise NotFoundError(f"There is no alert {alert!r}. GET /cubes/{cube}/alerts lists them.")
        images = alert_images(shown.reader, shown.grid, rows.iloc[0])
        return {"before": _embedded(images.before), "after": _embedded(images.after), "chart": images.chart}

    return routes


def _embedded(chip: Chip | None) -> dict[str, Any] | None:
    if chip is None:
        return None
    return {"day": chip.day, "image": data_url(chip.png)}
