"""Alerts as files: GeoPackage and GeoJSON for a GIS, CSV for a spreadsheet, and KML for a phone."""

from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement

import shapely
from odc.geo.geobox import GeoBox

from canopycube.analysis.alerts.finding import Alerts
from canopycube.analysis.maps.colours import ALERT_COLOURS
from canopycube.analysis.objects.polygons import in_degrees, write_polygons
from canopycube.io.outputs import delivered
from canopycube.io.spreadsheets import as_records, write_csv

SUFFIXES = (".gpkg", ".geojson", ".csv", ".kml")


def write_alerts(alerts: Alerts, location: str, grid: GeoBox) -> None:
    """Write the format that `location` ends in."""
    if location.lower().endswith(".csv"):
        write_csv(alerts.table.drop(columns="geometry"), location)
        return
    with delivered(location) as path:
        if path.suffix.lower() == ".kml":
            _write_kml(alerts, path, str(grid.crs))
        else:
            write_polygons([alerts.table], path, grid, "alerts", "MultiPolygon")


def _write_kml(alerts: Alerts, path: Path, crs: str) -> None:
    root = Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    document = SubElement(root, "Document")
    title = f"{alerts.baseline.current.summary['name']}: alerts since {alerts.baseline.describe()}"
    _add(document, "name", title)
    unseen, area = alerts.zones[["unseen_ha", "area_ha"]].sum()
    _add(document, "description", f"{unseen:,.0f} of {area:,.0f} ha were not seen, and may hold other clearings.")
    for status, colour in ALERT_COLOURS.items():
        _add_style(document, status, colour)
    for alert, outline in zip(
        as_records(alerts.table.drop(columns="geometry")), in_degrees(alerts.table["geometry"].to_numpy(), crs)
    ):
        _add_placemark(document, alert, outline)
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _add_style(document: Element, status: str, colour: str) -> None:
    style = SubElement(document, "Style", id=status)
    blue_green_red = bytes.fromhex(colour[1:])[::-1].hex()
    for part, opacity in (("IconStyle", "ff"), ("LineStyle", "ff"), ("PolyStyle", "55")):
        _add(SubElement(style, part), "color", opacity + blue_green_red)


def _add_placemark(document: Element, alert: dict[str, Any], outline: shapely.Geometry) -> None:
    placemark = SubElement(document, "Placemark")
    _add(placemark, "name", f"{alert['area_ha']:,.2f} ha, {alert['status']}, {alert['first_seen']}")
    # Viewers read a description as HTML, so it holds none of the user's text.
    days = f"Last seen as forest on {alert['last_forest']}, and first seen open on {alert['first_seen']}."
    _add(placemark, "description", f"{days} At {alert['lat']}, {alert['lon']}. Alert {alert['id']}.")
    _add(placemark, "styleUrl", f"#{alert['status']}")
    data = SubElement(placemark, "ExtendedData")
    for name, value in alert.items():
        if value is not None:
            _add(SubElement(data, "Data", name=name), "value", str(value))
    shapes = SubElement(placemark, "MultiGeometry")
    _add(SubElement(shapes, "Point"), "coordinates", f"{alert['lon']},{alert['lat']}")
    for part in shapely.get_parts(outline):
        polygon = SubElement(shapes, "Polygon")
        for index, ring in enumerate(shapely.get_rings(part)):
            boundary = SubElement(polygon, "innerBoundaryIs" if index else "outerBoundaryIs")
            corners = " ".join(f"{lon:.6f},{lat:.6f}" for lon, lat in ring.coords)
            _add(SubElement(boundary, "LinearRing"), "coordinates", corners)


def _add(parent: Element, tag: str, text: str) -> None:
    # XML has no way to write a control character.
    SubElement(parent, tag).text = "".join(character if character.isprintable() else " " for character in text)
