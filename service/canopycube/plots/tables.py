"""The results beside the file's own columns, as a workbook and as a GeoPackage."""

import datetime as dt
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from canopycube.geo.geometry import LONLAT
from canopycube.plots.request import Request
from canopycube.plots.verdicts import DATES

_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,10})(\.\d+)?")
_GEOPACKAGE_OWN = {"FID": "plot_fid", "GEOMETRY_NAME": "plot_outline"}
_WIDTHS = {"reason": 60, "note": 40, "eu_refusal": 40}


def with_own_columns(results: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Put the file's columns after `id`. One whose title a result has taken gains the prefix `input_`."""
    taken = {*results, *_GEOPACKAGE_OWN.values()}
    own = {}
    for title in dict.fromkeys(title for plot in request.plots for title in plot.properties):
        if title == request.id_field and title.casefold() == "id":
            continue
        name = title
        while name.casefold() in taken:
            name = f"input_{name}"
        taken.add(name.casefold())
        own[name] = _column([plot.properties.get(title) for plot in request.plots], title == request.id_field)
    return pd.concat([results[["id"]], pd.DataFrame(own), results.drop(columns="id")], axis=1)


def _column(values: list[Any], names_plots: bool) -> pd.Series:
    """Numbers where every cell is plainly one, and no two different cells would become the same; else text."""
    cells = [None if value in (None, "") else _text(value) for value in values]
    distinct = {cell for cell in cells if cell is not None}
    is_numeric = distinct and not names_plots and all(map(_PLAIN_NUMBER.fullmatch, distinct))
    if not is_numeric or len(set(map(float, distinct))) < len(distinct):
        return pd.Series(cells, dtype=object)
    numbers = pd.Series([cell and float(cell) for cell in cells], dtype=float)
    return numbers if any("." in cell for cell in distinct) else numbers.astype("Int64")


def _text(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=str) if isinstance(value, list | dict) else str(value)


def as_records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return table.astype(object).where(table.notna(), None).to_dict("records")


def write_workbook(table: pd.DataFrame, about: dict[str, str], path: Path) -> None:
    """A sheet of plots, and one that says what was checked against what."""
    from xlsxwriter import Workbook

    with Workbook(path, {"constant_memory": True, "default_date_format": "yyyy-mm-dd"}) as book:
        sheet, bold = book.add_worksheet("plots"), book.add_format({"bold": True})
        for col, title in enumerate(table):
            sheet.set_column(col, col, _WIDTHS.get(title, min(max(len(title) + 4, 13), 30)))
            sheet.write_string(0, col, title, bold)
        sheet.freeze_panes(1, 1)
        sheet.autofilter(0, 0, len(table), len(table.columns) - 1)
        for row, values in enumerate(table.itertuples(index=False, name=None), 1):
            for col, value in enumerate(values):
                # Text is never left to the library's guess, which makes formulas and links.
                if isinstance(value, str):
                    sheet.write_string(row, col, value)
                elif isinstance(value, dt.date):
                    sheet.write_datetime(row, col, value)
                elif pd.notna(value):
                    sheet.write_number(row, col, value)
        notes, wrapped = book.add_worksheet("about"), book.add_format({"text_wrap": True})
        notes.set_column(0, 0, 20)
        notes.set_column(1, 1, 110)
        for row, (title, text) in enumerate(about.items()):
            notes.write_string(row, 0, title, bold)
            notes.write_string(row, 1, text, wrapped)


def write_geopackage(table: pd.DataFrame, request: Request, path: Path) -> None:
    """Each plot as it was measured, so a point is its circle."""
    import pyogrio

    shapes = request.shapes
    pyogrio.raw.write(
        str(path),
        np.where(shapely.is_empty(shapes), None, shapely.to_wkb(shapes)),
        [_field(table[name]) for name in table],
        list(table),
        driver="GPKG",
        layer="plots",
        crs=LONLAT,
        geometry_type="MultiPolygon",
        promote_to_multi=True,
        # Version 1.2 opens without a warning in the long-term releases of QGIS.
        dataset_options={"VERSION": "1.2"},
        layer_options=_GEOPACKAGE_OWN,
    )


def _field(column: pd.Series) -> np.ndarray:
    if column.name in DATES:
        return np.array(column.tolist(), "datetime64[D]")
    if not pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(object, na_value=None)
    is_whole = pd.api.types.is_integer_dtype(column) and not column.hasnans
    return column.to_numpy("int64") if is_whole else column.to_numpy(float, na_value=np.nan)
