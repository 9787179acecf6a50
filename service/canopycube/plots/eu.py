"""Plots as the EU's information system for Regulation 2023/1115 takes them, and why it would refuse some."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from canopycube.io.plot_columns import words_of
from canopycube.io.plot_sizes import DEFAULT_POINT_HA
from canopycube.io.vectors import REPAIRED, Feature
from canopycube.plots.request import Request

MAX_BYTES = 25_000_000
_DECIMALS = 6
_LEAST_POINT_HA = 0.0001
# The titles that each of the system's properties is taken from, the best first.
_SOURCES = {
    "ProducerName": ("producername", "producer name", "producer", "farmer name", "farmer"),
    "ProducerCountry": ("producercountry", "producer country", "country code", "country"),
    "ProductionPlace": ("productionplace", "production place"),
}


class EuPlots:
    """`refusals` holds, for each plot, why the system would refuse it, or None."""

    def __init__(self, request: Request) -> None:
        self._request = request
        titles = list(dict.fromkeys(title for plot in request.plots for title in plot.properties))
        self._titles = {
            name: [title for wanted in sources for title in titles if words_of(title) == set(wanted.split())]
            for name, sources in _SOURCES.items()
        }
        self.refusals = [self._refusal(plot) for plot in request.plots]

    def write(self, path: Path, results: list[str]) -> None:
        """The refused plots come first, with a property `refused`. The system ignores that one, and `result`."""
        order = sorted(range(len(results)), key=lambda at: self.refusals[at] is None)
        with path.open("w", encoding="utf-8") as file:
            file.write('{"type": "FeatureCollection", "features": [')
            for position, at in enumerate(order):
                file.write(("," if position else "") + "\n" + self._feature(at, results[at]))
            file.write("\n]}\n")

    def _feature(self, at: int, result: str) -> str:
        plot, refusal = self._request.plots[at], self.refusals[at]
        properties = {"ProductionPlace": self._request.ids[at]} | self._properties(plot) | {"result": result}
        if plot.point_ha:
            properties["Area"] = round(plot.point_ha, 4)
        if refusal:
            properties["refused"] = refusal
        geometry = "null" if plot.geometry.is_empty else shapely.to_geojson(_as_uploaded(plot))
        return f'{{"type":"Feature","properties":{json.dumps(properties, ensure_ascii=False)},"geometry":{geometry}}}'

    def _properties(self, plot: Feature) -> dict[str, Any]:
        found = {
            name: str(value).strip()
            for name, titles in self._titles.items()
            for title in reversed(titles)
            if (value := plot.properties.get(title)) not in (None, "")
        }
        if len(country := found.get("ProducerCountry", "")) == 2:
            found["ProducerCountry"] = country.upper()
        return found

    def _refusal(self, plot: Feature) -> str | None:
        if plot.problem:
            return plot.problem
        geometry, country = _as_uploaded(plot), self._properties(plot).get("ProducerCountry", "XX")
        hectares = round(plot.point_ha or DEFAULT_POINT_HA, 4)
        faults = {
            f"a plot of over {DEFAULT_POINT_HA:g} ha needs a polygon, except for cattle": hectares > DEFAULT_POINT_HA,
            f"its area is under {_LEAST_POINT_HA:g} ha": hectares < _LEAST_POINT_HA,
            "it has a hole": shapely.get_num_interior_rings(shapely.get_parts(geometry)).any(),
            "its boundary crosses itself as given; check the repair": REPAIRED in (plot.note or ""),
            f"it is not a valid shape at {_DECIMALS} decimals": not geometry.is_valid,
            "its country is not a code of two letters, such as BR": not re.fullmatch("[A-Z]{2}", country),
        }
        return "; ".join(fault for fault, holds in faults.items() if holds) or None


def _as_uploaded(plot: Feature) -> shapely.Geometry:
    """The system cuts coordinates to six decimals, and refuses the repeated vertices that this can make."""
    given = plot.geometry if plot.point is None else plot.point
    rounded = shapely.transform(given, lambda xy: np.round(xy, _DECIMALS))
    return shapely.orient_polygons(shapely.remove_repeated_points(rounded)) if rounded.is_valid else rounded
