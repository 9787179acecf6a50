"""The offline report of a check: the counts, the plots that need a look, and a page of evidence for each."""

import datetime as dt
import re
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from canopycube.analysis.windows import grid_of
from canopycube.cube.versions import read_record, read_version
from canopycube.geo import wrs2
from canopycube.io.storage import without_secrets
from canopycube.plots.evidence import Event, Evidence, gather_evidence
from canopycube.plots.measuring import scene_days
from canopycube.plots.request import Request
from canopycube.plots.tables import as_records
from canopycube.plots.verdicts import NO_LOSS, NOT_CHECKED, PROVISIONAL, RESULTS, TOLERATED_SHARE, by_urgency
from canopycube.sources.family import count_by_family, credits_for

WHAT_IT_IS = (
    "This is evidence of tree-cover loss from satellite images, never a legal verdict. In the EU's deforestation "
    "regulation, forest starts at 10 % canopy, so this map of closed canopy misses open forest. The law leaves out "
    "tree crops such as cocoa, coffee, rubber and oil palm, which this map may count as forest, and as loss when they "
    "are replanted. The law is about conversion to farming, whereas loss here includes fire, storm and logging."
)
# Real footprints stray from the nominal ones by some kilometres.
_FOOTPRINT_MARGIN_DEGREES = 0.15
_OUTLINE = re.compile(r"(SRID=\d+;)?(MULTI)?(POINT|POLYGON)[ ZM]*\(", re.IGNORECASE)


def describe_check(request: Request, cube: xr.Dataset) -> dict[str, str]:
    """What was checked against what, for whoever must repeat it."""
    source = cube.encoding["source"]
    version = read_version(source, cube.attrs["version"])[0]
    days = scene_days(cube)
    sensors = [scene.get("sensor", "") for scene in read_record(source, version.tag)["scenes"]]
    kinds = " and ".join(f"{count:,} {family}".strip() for family, count in count_by_family(sensors).items())
    pixel = abs(grid_of(cube).transform.a)
    return {
        "What it is": WHAT_IT_IS,
        "Plots": f"{request.name}, {len(request.plots):,} rows, SHA-256 {request.checksum}",
        "Cut-off": str(request.since),
        "Tolerance": f"{request.tolerance_ha:g} ha a plot, and at most {100 * TOLERATED_SHARE:g} % of it. "
        "The regulation itself gives none.",
        "Imagery": " ".join(
            [f"{kinds} scenes from {days[0]} to {days[-1]}, in pixels of {pixel:g} m.", *credits_for(sensors)]
        ),
        "Forest": str(cube.attrs.get("forest_definition", "")),
        "Cube": f"{without_secrets(source)}, version {version.tag}, snapshot {version.snapshot}, "
        f"written on {version.written_at:%Y-%m-%d} by canopycube {cube.attrs.get('canopycube_version')}",
        "Checked on": str(dt.date.today()),
    }


def write_report(
    path: Path, request: Request, results: pd.DataFrame, cube: xr.Dataset, warnings: list[str], pages: int
) -> None:
    """At most `pages` plots are listed and get a page, those that need a look first."""
    templates = _templates()
    record = read_record(cube.encoding["source"], cube.attrs["version"])
    ranked = by_urgency(results.assign(row=results.index + 1))
    shown = as_records(ranked[:pages])
    refused = ranked[ranked["eu_refusal"].notna()].sort_index()
    shared = {"request": request, "about": describe_check(request, cube), "cube": cube.attrs, "record": record}
    shared["snapshot"] = read_version(cube.encoding["source"], cube.attrs["version"])[0].snapshot
    shared["newest"] = scene_days(cube)[-1]
    shared["pixel_metres"] = abs(grid_of(cube).transform.a)
    opening = templates.get_template("opening.html").render(
        counts=results["result"].value_counts().reindex(RESULTS, fill_value=0).to_dict(),
        provisional=int(results["reason"].str.contains(PROVISIONAL, regex=False).sum()),
        flagged=[plot for plot in shown if plot["result"] != NO_LOSS],
        refused=as_records(refused[:pages]),
        refused_count=len(refused),
        paged=len(shown),
        warnings=warnings,
        **shared,
    )
    # The pages are made place by place and read in another order, so they wait on disk.
    with tempfile.TemporaryDirectory(dir=path.parent) as folder, path.open("wb") as file:
        page, scenes = templates.get_template("plot.html"), _Scenes(record["scenes"])
        for plot, evidence in _with_evidence(shown, request, cube):
            feature = request.plots[plot["row"] - 1]
            behind = scenes.behind(feature.geometry, plot, evidence) if evidence else []
            own = _own_columns(feature.properties, request.id_field)
            text = page.render(plot=plot, feature=feature, own=own, evidence=evidence, scenes=behind, **shared)
            Path(folder, str(plot["row"])).write_text(text, encoding="utf-8")
        file.write(opening.encode())
        for plot in shown:
            with Path(folder, str(plot["row"])).open("rb") as made:
                shutil.copyfileobj(made, file)
        file.write(templates.get_template("closing.html").render(**shared).encode())


def _own_columns(properties: dict[str, Any], id_field: str | None) -> dict[str, str]:
    """What the file says of a plot, less its name and its outline, which the page shows already."""
    texts = {title: str(value) for title, value in properties.items() if title != id_field and value not in (None, "")}
    return {title: text for title, text in texts.items() if not _OUTLINE.match(text)}


def _with_evidence(
    plots: list[dict[str, Any]], request: Request, cube: xr.Dataset
) -> Iterable[tuple[dict[str, Any], Evidence | None]]:
    checked = [plot for plot in plots if plot["result"] != NOT_CHECKED]
    geometries = [request.plots[plot["row"] - 1].geometry for plot in checked]
    events = [Event(plot["last_forest"], plot["first_seen"]) for plot in checked]
    done = set()
    for at, evidence in gather_evidence(cube, geometries, events, request.since):
        done.add(checked[at]["row"])
        yield checked[at], evidence
    yield from ((plot, None) for plot in plots if plot["row"] not in done)


class _Scenes:
    """A version's scenes by their day, each with the land that it may show."""

    def __init__(self, scenes: list[dict[str, Any]]) -> None:
        self._by_day: defaultdict[str, list[tuple[str, shapely.Geometry | None]]] = defaultdict(list)
        for scene in scenes:
            footprint = shapely.box(*scene["bounds"]) if "bounds" in scene else None
            if scene.get("path") and scene.get("row"):
                footprint = wrs2.footprints(np.array([scene["path"]]), np.array([scene["row"]]))[0]
            self._by_day[scene["date"]].append((scene["id"], footprint))

    def behind(self, geometry: shapely.Geometry, plot: dict[str, Any], evidence: Evidence) -> list[str]:
        """Those of the days in a plot's images, and of the two days that date its loss."""
        days = {plot["last_forest"], plot["first_seen"], *(day for image in evidence.images for day in image.days)}
        found = []
        for day in sorted(map(str, days - {None})):
            scenes = self._by_day[day]
            near = [name for name, at in scenes if at is None or at.dwithin(geometry, _FOOTPRINT_MARGIN_DEGREES)]
            found += near or [name for name, _ in scenes]
        return found


def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("canopycube.plots")
    templates = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    templates.filters |= {
        "hectares": _hectares,
        "grouped": "{:,}".format,
        "sentence": _sentence,
        "public": without_secrets,
    }
    return templates


def _hectares(value: float | None) -> str:
    """A small loss never reads as none."""
    if value is None:
        return "–"
    return "0" if not value else f"{value:,.2f}" if value >= 0.005 else "< 0.01"


def _sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}."
