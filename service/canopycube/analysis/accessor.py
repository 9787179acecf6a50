"""Opening a cube, and `cube.canopy`. Each method imports what it needs, so that opening stays quick."""

from __future__ import annotations

import datetime as dt
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from canopycube.analysis.stored import open_marked
from canopycube.cube.versions import VersionChoice

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from canopycube.analysis.objects.study import Study


def open_cube(location: str | os.PathLike[str], version: VersionChoice = None) -> xr.Dataset:
    """Open a cube as a lazy Dataset, in which no data is NaN and `canopy` answers questions.

    Parameters
    ----------
    location : str or path
        A folder, s3://bucket/prefix or az://container/prefix.
    version : str, int or date, optional
        A tag such as "v2", or a date for the latest version as of that day. The latest by default.
    """
    return open_marked(location, version)


@xr.register_dataset_accessor("canopy")
class Canopy:
    """Questions about a cube, or about any part of one."""

    def __init__(self, cube: xr.Dataset) -> None:
        self._cube = cube

    def clip(self, region: Any) -> xr.Dataset:
        """Return the cube cut to a region, still lazy, with NaN outside it.

        Parameters
        ----------
        region
            A vector file, [west, south, east, north] in degrees, a shapely geometry in degrees, GeoJSON, an
            odc-geo geometry or a GeoDataFrame. Several features count as one region.
        """
        from canopycube.analysis.selection import clip

        return clip(self._cube, region)

    def at(self, lon: float, lat: float) -> pd.DataFrame:
        """Return the history of the pixel at a point, with one row for each epoch.

        A period's values, such as `change`, stand in the row of the epoch that ends it. The table's `chart` is an SVG
        of every view of the pixel with its date of loss, which a notebook shows above the table.
        """
        from canopycube.analysis.selection import history_at

        return history_at(self._cube, lon, lat)

    def stats(
        self,
        zones: Any = None,
        *,
        by: str = "zone",
        id_field: str | None = None,
        since: str | dt.date | None = None,
        min_area: float = 0,
        min_width: float = 0,
    ) -> pd.DataFrame:
        """Return mapped areas in true hectares. They count pixels, and are not estimates.

        Parameters
        ----------
        zones : optional
            Anything that `clip` takes, or a list of such. Each feature is a zone. The whole cube by default.
        by : {"zone", "epoch", "period", "year"}
            One row for each zone, or for each zone and epoch, period or span of years with loss.
        id_field : str, optional
            The attribute that names the zones.
        since : date or str, optional
            Split each zone's loss into before this day, after it, and undetermined.
        min_area, min_width : float, optional
            Count only the loss in `patches` of these hectares and metres. The rest is `small_loss_ha`.
        """
        from canopycube.analysis.stats.areas import summarize

        unit = {"min_area": min_area, "min_width": min_width}
        return summarize(self._cube, zones, id_field=id_field, since=since, **unit).table(by)

    def alerts(
        self, since: VersionChoice = None, zones: Any = None, *, id_field: str | None = None, min_area: float = 0
    ) -> pd.DataFrame:
        """Return the patches of loss that are new, confirmed or withdrawn, newest first, laid out as `patches` are.

        The table's `attrs["zones"]` tells how much of each zone was not seen since then.

        Parameters
        ----------
        since : str, int or date, optional
            A version such as "v2", or a day. The previous version by default.
        zones, id_field : optional
            As in `stats`. Each alert names the zones that it touches.
        min_area : float, optional
            Leave out alerts of fewer hectares.
        """
        from canopycube.analysis.alerts.finding import find_alerts

        found = find_alerts(self._cube, since, zones, id_field=id_field, min_area=min_area)
        found.table.attrs |= found.about()
        return found.table

    def patches(self, **settings: Any) -> pd.DataFrame:
        """Return each period's loss as patches. Keywords are those of the job's `[patches]`, such as `min_area`.

        The column `geometry` holds shapely polygons in the cube's CRS, which is in the table's `attrs["crs"]`.
        """
        from canopycube.analysis.objects.patches import patch_table

        return patch_table(self._study("patches", settings))

    def segments(self, **settings: Any) -> pd.DataFrame:
        """Return one set of segments for all epochs, laid out as `patches` are. Keywords are those of `[segments]`."""
        from canopycube.analysis.objects.segments import segment_table

        return segment_table(self._study("segments", settings))

    def update(self, out: str | os.PathLike[str], *, overwrite: bool = False, **settings: Any) -> dict[str, Any]:
        """Carry an object map to a new epoch, into the GeoPackage `out`. Keywords are those of `[update]`.

        Returns its hectares and, for a cube of sample units, the region's estimate.
        """
        from canopycube.analysis.objects.updating import write_update

        return write_update(self._study("update", settings), out, overwrite=overwrite)

    def tally(self, objects: str | os.PathLike[str]) -> dict[str, Any]:
        """Return a corrected object map's hectares, the sample's estimate, and the tables of agreement."""
        from canopycube.analysis.objects.review import review

        return review(self._study("update", {}), objects)

    def trajectories(self, **settings: Any) -> xr.Dataset:
        """Return trajectories of vegetation, lazily, on the sharper grid. Keywords are those of `[trajectories]`."""
        from canopycube.analysis.objects.trajectories import find_trajectories

        return find_trajectories(self._study("trajectories", settings))

    def compare(
        self,
        other: Any,
        *,
        legend: str | None = None,
        zones: Any = None,
        id_field: str | None = None,
        years: str | int | tuple[int, int] | None = None,
        out: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
    ) -> dict[str, Any]:
        """Return the hectares of loss in both this cube and another map, and in each alone. This is not accuracy.

        Parameters
        ----------
        other
            A GeoTIFF or a folder of them, a vector file, or a cube, open or by its location.
        legend : str, optional
            "gfc", "prodes", "year", or pairs such as "3=loss,0=nodata". By default the map's name decides.
        zones, id_field : optional
            As in `stats`.
        years : optional
            Compare only this year of the map, or its years from a first to a last.
        out : str or path, optional
            A GeoTIFF to write of where the two differ.
        """
        from canopycube.analysis.comparison.agreement import compare

        where = {"zones": zones, "id_field": id_field}
        return compare(self._cube, other, legend=legend, years=years, out=out, overwrite=overwrite, **where)

    def _study(self, table: str, settings: dict[str, Any]) -> Study:
        from canopycube.analysis.objects.study import Study

        return Study.of(self._cube, table, settings)

    def separability(
        self, areas: Any, field: str = "class", *, variables: Sequence[str] | None = None, epoch: str | None = None
    ) -> pd.DataFrame:
        """Return the Jeffries-Matusita distance, from 0 to 2, between each pair of labelled classes.

        Parameters
        ----------
        areas
            A vector file, GeoJSON or a GeoDataFrame, whose attribute `field` names each area's class.
        variables : list of str, optional
            Each gets a row, and so do all together. By default the fractions and `mndfi`, or else the bands.
        epoch : str, optional
            The last by default.
        """
        from canopycube.analysis.stats.separability import separability_table

        return separability_table(self._cube, areas, field, variables, epoch)

    def plot(
        self, layer: str | None = None, *, epoch: str | None = None, period: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw a map with its legend, and return its axes, which are in the cube's CRS.

        Parameters
        ----------
        layer : str, optional
            "cover", "change", "loss_year", "false_colour", "forest_kind", "loss_status", "lost_forest", "evidence",
            "degradation", "fractions" or "mndfi".
            By default cover for a cube of one epoch, change for two, and loss year for more. A MODIS cube has
            "tree_cover" and "land_cover", or "forest_fraction", instead.
        epoch, period : str, optional
            The last by default.
        ax : matplotlib Axes, optional
            Where to draw. A new figure by default.
        """
        from canopycube.analysis.maps.plotting import draw_map

        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.figure(figsize=(9, 7), layout="compressed").add_subplot()
        draw_map(self._cube, ax, layer, epoch=epoch, period=period)
        return ax
