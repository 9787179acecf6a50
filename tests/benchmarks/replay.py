"""How soon alerts come, on real histories that are replayed view by view. A part of `tests.benchmarks.accuracy`.

A scene's stored view owes nothing to other scenes, so one run gives them all. The pixels are then followed through the
first view, the first two, and so on. That leaves out the change trees, which can raise a provisional alert sooner, and
the rules about neighbours, which these histories do not have.
"""

import json
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zarr
from pyproj import Transformer

import canopycube
from canopycube.analysis.windows import grid_of
from canopycube.job.method import ChangeSettings
from canopycube.pipelines.optical.windows import halo_of
from canopycube.work.store import WorkStore
from canopykernels.imagery.observation import NO_DATA
from canopykernels.timeline.following import Course, follow
from canopykernels.timeline.seasons import green_days
from canopykernels.timeline.votes import Days
from tests.benchmarks.cases.histories import FILL, NO_DAY
from tests.benchmarks.cases.mosaics import FIRST_YEAR
from tests.benchmarks.cases.score import Points
from tests.benchmarks.cases.yardsticks import DAY_ZERO, SWIR1, pyxccd_inputs

_YEAR = np.timedelta64(365, "D")


class Raised(NamedTuple):
    """For each pixel: the days on which its first confirmed alert was raised and confirmed, and any alert was."""

    provisional: np.ndarray
    confirmed: np.ndarray
    any_alert: np.ndarray


def score_replays(case, cube, histories):
    """The figures of canopycube, and of S-CCD if it is installed, by name."""
    replays = {"canopycube": _replay(case, cube)}
    if find_spec("pyxccd"):
        replays["S-CCD"] = _replay_sccd(histories)
    return {name: _figures(raised, histories) for name, raised in replays.items()}


def _figures(raised, histories):
    """A clearing is found if it is confirmed, and raised within a year of its day. Its views count from that day."""
    is_confirmed, is_cleared = ~np.isnat(raised.confirmed), histories.truth == "cleared"
    found = is_confirmed & (abs(raised.provisional - histories.cleared) <= _YEAR)
    after = (histories.reflectance != FILL).all(axis=2) & (histories.dates >= histories.cleared[:, None])

    def median_views(days):
        return float(np.median((after & (histories.dates <= days[:, None])).sum(axis=1)[found].clip(1)))

    return {
        "share of clearings found": found.sum() / is_cleared.sum(),
        "median view that raises it": median_views(raised.provisional),
        "median view that confirms it": median_views(raised.confirmed),
        "share of confirmed alerts on unchanged pixels": float(np.mean(~is_cleared[is_confirmed])),
        "share of unchanged pixels ever alerted": float(np.mean(~np.isnat(raised.any_alert[~is_cleared]))),
    }


def _replay(case, cube):
    dates, votes, contrast, prior = _stored_views(case, cube)
    numbers, years = dates.astype(int), dates.astype("datetime64[Y]").astype(int)
    epochs, regrowth_days = years - years[0], ChangeSettings().regrowth_years * 365.25
    raised = Raised(*np.full((3, prior.size), NO_DAY))
    for count, today in enumerate(dates, 1):
        days = Days(numbers[:count], epochs[:count], green_days(numbers[:count], contrast[:count]))
        course = Course(*follow(votes[:count], days, prior, epochs=epochs[count - 1] + 1, regrowth_days=regrowth_days))
        stands = course.score[..., 0] >= 50
        _note(raised, today, stands.any(axis=0), (stands & (course.confirmed_on[..., 0] != NO_DATA)).any(axis=0))
    return raised


def _note(raised, today, stands, is_confirmed):
    """An alert that is withdrawn and raised again counts from the second time."""
    is_open = np.isnat(raised.confirmed)
    raised.any_alert[stands & np.isnat(raised.any_alert)] = today
    raised.provisional[is_open & ~stands] = NO_DAY
    raised.provisional[is_open & stands & np.isnat(raised.provisional)] = today
    raised.confirmed[is_open & is_confirmed] = today


def _stored_views(case, cube):
    """The dates, votes and contrast of each view at the points of a mosaic, which is one block; and their prior."""
    opened, work = canopycube.open(cube), Path(f"{cube}.work")
    points, grid = Points.of_table(case / "history-points.csv", "truth"), grid_of(opened)
    x, y = Transformer.from_crs(points.crs, grid.crs.wkt, always_xy=True).transform(points.x, points.y)
    cols, rows = (axis.astype(int) + halo_of(grid) for axis in ~grid.transform * (x, y))
    dates, votes, contrast = [], [], []
    for mark in sorted((work / "done/view").iterdir()):
        note, day = json.loads(mark.read_text()), mark.name.split("_")[1]
        if note["blocks"]:
            dates.append(f"{day[:4]}-{day[4:6]}-{day[6:]}")
            votes.append(zarr.open_array(work / "view" / mark.name / "votes")[0][:, rows, cols, None])
            contrast.append(note["contrast"])
    composite = f"composite/{next((work / 'done/composite').iterdir()).name}"
    prior = WorkStore(work.as_posix()).read_layers(composite)["prior"][rows, cols, None]
    return np.array(dates, "datetime64[D]"), np.array(votes), np.array(contrast, float), prior


def _replay_sccd(histories):
    """With its defaults. An alert stands while it counts anomalies, and a break that brightens SWIR1 confirms it."""
    from pyxccd import sccd_detect_flex

    earliest = np.datetime64(f"{FIRST_YEAR + 1}-01-01")
    raised = Raised(*np.full((3, len(histories.truth)), NO_DAY))
    for pixel, (arguments, options) in enumerate(pyxccd_inputs(histories)):
        own, quality = Raised(*(days[pixel : pixel + 1] for days in raised)), arguments[2]
        for last in np.flatnonzero((quality == 0) & (histories.dates >= earliest)):
            state = sccd_detect_flex(*(values[: last + 1] for values in arguments), **options)
            breaks = (part for part in state.rec_cg if part["magnitude"][SWIR1] > 0)
            is_broken = any(DAY_ZERO + int(part["t_break"]) >= earliest for part in breaks)
            is_anomalous = np.size(state.nrt_model) > 0 and np.any(state.nrt_model["anomaly_conse"])
            _note(own, histories.dates[last], np.array([is_broken or is_anomalous]), np.array([is_broken]))
            if is_broken:
                break
    return raised
