"""One self-contained HTML page on a cube, for a reader who will never open the cube."""

import base64
import io
import math
import os
from typing import Any

import jinja2
import pandas as pd
import tomli_w
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from canopycube.analysis.accessor import open_cube
from canopycube.analysis.accuracy.assessment import assess_sample
from canopycube.analysis.maps.colours import LOSS
from canopycube.analysis.maps.plotting import draw_map
from canopycube.analysis.maps.rendering import class_label
from canopycube.analysis.readers import steps
from canopycube.analysis.selection import describe_extent
from canopycube.analysis.stats.areas import summarize
from canopycube.analysis.windows import epoch_days, grid_of
from canopycube.cube.modis import MEASURED_CLASSES, measured_variable
from canopycube.cube.versions import VersionChoice, read_record
from canopycube.io.outputs import delivered, destination
from canopycube.io.storage import without_secrets
from canopycube.sources.family import count_by_family, credits_for

MAX_ROWS = 500


def write_report(
    location: str,
    out: str | os.PathLike[str],
    *,
    version: VersionChoice = None,
    zones: Any = None,
    id_field: str | None = None,
    since: str | None = None,
    sample: str | None = None,
) -> str:
    """Write the report and return its location. A labelled `sample` adds estimates with their intervals."""
    cube = open_cube(location, version)
    target = destination(out, cube.encoding["source"], (".html", ".htm"))
    record = read_record(location, cube.attrs["version"])
    by_zone = summarize(cube, zones, id_field=id_field, since=since) if zones or id_field else None
    assessment = assess_sample(location, sample, cube.attrs["version"]) if sample else None
    whole = summarize(cube, since=since)
    (region,) = whole.by_zone()
    page = _template().render(
        cube=cube.attrs,
        record=record,
        region=region,
        families=count_by_family(sensors := [scene["sensor"] for scene in record["scenes"]]),
        credits=credits_for(sensors),
        has_units="units" in record["job"],
        epochs=[row | extra for row, extra in zip(region["epochs"], _epoch_facts(cube, record))],
        since=whole.since,
        zones=by_zone and sorted(by_zone.by_zone(), key=_most_loss_first),
        assessment=assessment,
        warnings=[*record.get("warnings", []), *whole.warnings],
        zone_notes=by_zone and [note for note in by_zone.warnings if note not in whole.warnings],
        extent=describe_extent(cube),
        maps=_maps(cube),
        canopy_maps=[_map(cube, layer) for layer in ("degradation", "mndfi") if layer in cube],
        kind_maps=[_map(cube, layer) for layer in ("forest_kind", "loss_status") if layer in cube],
        chart=_loss_chart(whole.table("year")) if region.get("years") else None,
        grid=grid_of(cube),
        job=without_secrets(tomli_w.dumps(_without_nulls(record["job"]))),
        classes={f"{name}_ha": _class_title(name) for name in MEASURED_CLASSES.get(measured_variable(cube) or "", ())},
        max_rows=MAX_ROWS,
    )
    with delivered(target) as path:
        path.write_text(page, encoding="utf-8")
    return target


def _template() -> jinja2.Template:
    loader = jinja2.PackageLoader("canopycube.analysis.export")
    pages = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    pages.filters |= {"figure": _figure, "label": class_label, "public": without_secrets}
    return pages.get_template("report.html")


def _figure(value: float | None, decimals: int | None = None) -> str:
    """Round for reading. By default a small area keeps its decimals, so that a small loss never reads as none."""
    if value is None:
        return "–"
    if decimals is None:
        decimals = 0 if value == 0 or abs(value) >= 100 else max(1, -math.floor(math.log10(abs(value))))
    return f"{value:,.{decimals}f}"


def _class_title(name: str) -> str:
    return class_label(name).capitalize() + (" %" if name[-1].isdigit() else "") + ", ha"


def _most_loss_first(zone: dict[str, Any]) -> tuple[float, ...]:
    """Zones with no figures come before all others, so that a long list never hides them."""
    losses = (zone.get(column) or 0 for column in ("loss_after_ha", "loss_undetermined_ha", "loss_ha"))
    return zone["area_ha"] > 0, *(-loss for loss in losses)


def _epoch_facts(cube: xr.Dataset, record: dict[str, Any]) -> list[dict[str, Any]]:
    def inputs(epoch: str) -> int:
        if measured_variable(cube):
            return sum(record["references"][epoch]["granules"].values())
        return sum(scene["epoch"] == epoch for scene in record["scenes"])

    return [
        {"start": start, "end": end, "scenes": inputs(name)}
        for name, start, end in zip(steps(cube, "epoch"), epoch_days(cube, "start"), epoch_days(cube, "end"))
    ]


def _without_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return [_without_nulls(item) for item in value] if isinstance(value, list) else value


def _maps(cube: xr.Dataset) -> dict[str, list[dict[str, str]]]:
    epochs, periods = steps(cube, "epoch"), steps(cube, "period")
    if variable := measured_variable(cube):
        percent = "tree_cover" if "tree_cover" in cube else variable
        compared = [epoch for epoch in dict.fromkeys((epochs[0], epochs[-1])) if percent != variable or epochs[1:]]
        return {"main": [_map(cube, variable, width=9)], "pairs": [_map(cube, percent, epoch) for epoch in compared]}
    if not periods:
        return {"main": [_map(cube, "cover", width=9)], "pairs": [_map(cube, "false_colour")]}
    ends = (epochs[0], epochs[-1])
    return {
        "main": [_map(cube, "change" if len(periods) == 1 else "loss_year", width=9)],
        "pairs": [_map(cube, layer, epoch) for layer in ("cover", "false_colour") for epoch in ends],
    }


def _map(cube: xr.Dataset, layer: str, epoch: str | None = None, width: float = 5.4) -> dict[str, str]:
    aspect = min(max(cube.sizes["y"] / cube.sizes["x"], 0.4), 1.3)
    figure = Figure(figsize=(width, (width - 2) * aspect + 0.9), layout="compressed")
    ax = figure.add_subplot()
    draw_map(cube, ax, layer, epoch=epoch, period=None)
    return _embedded(figure, ax.get_title("left"))


def _loss_bar(spans: pd.DataFrame) -> tuple[str, float, float, str]:
    """Name one year's newly seen loss by its usual span, and set apart what a gap in the views makes older."""
    usual = spans.loc[spans["loss_ha"].idxmax()]
    older = spans["last_forest_year"] < usual["last_forest_year"]
    within, beyond = spans["loss_ha"][~older].sum(), spans["loss_ha"][older].sum()
    length = usual["first_cleared_year"] - usual["last_forest_year"]
    label = f"{_figure(within)} ha" + (f" over {length} years" if length > 1 else "")
    if beyond:
        label += f", and {_figure(beyond)} that may date from {spans['last_forest_year'].min()}"
    return usual["years"], within, beyond, label


def _loss_chart(years: pd.DataFrame) -> dict[str, str]:
    """Each bar is named by a span of years, so that a decade's loss cannot pass for one year's."""
    names, within, beyond, labels = zip(*(_loss_bar(spans) for _, spans in years.groupby("first_cleared_year")))
    figure = Figure(figsize=(9, 0.8 + 0.36 * len(names)), layout="constrained")
    ax, colour = figure.add_subplot(), LOSS
    ax.barh(names, within, height=0.7, color=colour)
    ax.bar_label(ax.barh(names, beyond, left=within, height=0.7, color=colour, alpha=0.4), labels, padding=4)
    ax.invert_yaxis()
    ax.set_xlim(0, 1.7 * max(map(sum, zip(within, beyond))))
    ax.xaxis.set_major_locator(MaxNLocator(6))
    ax.xaxis.set_major_formatter("{x:,.10g}")
    ax.set_xlabel("mapped loss, hectares")
    ax.spines[["top", "right"]].set_visible(False)
    return _embedded(figure, "Mapped loss: " + "; ".join(map(": ".join, zip(names, labels))))


def _embedded(figure: Figure, description: str) -> dict[str, str]:
    image = io.BytesIO()
    figure.savefig(image, format="webp", dpi=160, bbox_inches="tight", pil_kwargs={"quality": 92})
    return {"source": "data:image/webp;base64," + base64.b64encode(image.getvalue()).decode(), "alt": description}
