"""Cubes with known answers, written in the real format without running the pipeline."""

import datetime as dt
import json
from itertools import pairwise

import numpy as np
import shapely
import zarr
from affine import Affine
from odc.geo.geobox import GeoBox
from pyproj import Transformer

from canopycube.cube import layout, repository, schema, views
from canopycube.cube.schema import NO_DAY, Change
from canopycube.cube.versions import latest_version
from canopycube.job.epochs import Epoch

# HAZE is one suspect view, which makes the ground look open and is too little for `change`.
OUTSIDE, CLOUD, FOREST, OPEN, WATER, HAZE = range(6)
YEARS = (2010, 2018, 2019, 2020)
_DAYS = ("alert_last_forest", "alert_first_seen", "alert_confirmed", "last_seen")
ADDED = {
    variable.name: variable
    for variable in (
        schema.Variable("evidence", "epoch", "uint8", 255, "evidence", {"scale_factor": 0.1}),
        schema.classes("forest_kind", "epoch", "kind of forest", schema.ForestKind),
        schema.classes("lost_forest", "period", "kind of forest lost", schema.ForestKind),
        schema.classes("loss_status", "period", "status of loss", schema.LossStatus),
        schema.classes("alert_status", None, "status of the latest loss", schema.LossStatus),
        schema.Variable("alert_views", None, "uint8", 255, "views"),
        *(schema.Variable(name, None, "int32", NO_DAY, name, schema.TIME_ATTRS) for name in _DAYS),
    )
}


def utm_grid(height, width):
    """On the central meridian, where a 30 m pixel covers 0.09 / 0.9996² hectares."""
    return GeoBox((height, width), Affine(30, 0, 485_015, 0, -30, 9_050_015), "EPSG:32720")


def lonlat(grid, row, col):
    return Transformer.from_crs(grid.crs.proj, 4326, always_xy=True).transform(*(grid.transform * (col, row)))


def pixel_box(grid, top, bottom, left, right):
    return shapely.Polygon([lonlat(grid, *at) for at in ((top, left), (top, right), (bottom, right), (bottom, left))])


def write_zones(path, zones):
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": shapely.geometry.mapping(geometry)}
        for name, geometry in zones.items()
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return str(path)


def planted_states():
    """Forest of 1100 × 1200 pixels in `YEARS`, with one plot for each kind of history."""
    states = np.full((4, 1100, 1200), FOREST, "uint8")
    states[:, :, 1150:] = OUTSIDE
    states[:, 0:100, 0:100] = OPEN
    states[:, 1060:1100, 0:50] = WATER
    states[1:, 200:210, 200:220] = OPEN
    states[2:, 1014:1034, 1004:1024] = OPEN  # across one seam of the windows, and flush with the other
    states[:, 300:310, 300:330] = np.reshape([FOREST, FOREST, CLOUD, OPEN], (4, 1, 1))
    states[:, 400:410, 400:410] = np.reshape([FOREST, OPEN, FOREST, OPEN], (4, 1, 1))
    states[3, 600:610, 600:650] = CLOUD
    states[:, 700:710, 700:760] = CLOUD
    return states


def patchy_states(shape, seed, epochs=2):
    """Fields that spread into forest, with some cloud."""
    from scipy.ndimage import gaussian_filter

    random = np.random.default_rng(seed)
    ease, *clouds = (gaussian_filter(random.normal(size=shape).astype("float32"), 4) for _ in range(epochs + 1))
    states = [np.where(ease > ease.std() * (1 - 0.4 * step), OPEN, FOREST) for step in range(epochs)]
    return np.array([np.where(cloud > 2.5 * cloud.std(), CLOUD, state) for state, cloud in zip(states, clouds)])


def write_cube(path, states, years=YEARS, grid=None, title="planted", names=None, more=None, **recorded):
    """Add a version in which every pixel was seen on 1 August of each year. `states` has shape (epoch, y, x).

    The cube has the variables of the first release, and those of `more`, which gives each one's stored values.
    """
    names = names or [str(year) for year in years]
    epochs = [Epoch(name=n, start=dt.date(y, 6, 1), end=dt.date(y, 10, 31)) for n, y in zip(names, years)]
    periods = [f"{first}-{second}" for first, second in pairwise(names)]
    more = more or {}
    variables = [
        v for v in schema.EPOCH_VARIABLES + (schema.CHANGE_VARIABLES if periods else ()) if v.name not in ADDED
    ]
    variables += [ADDED[name] for name in more if name in ADDED]
    shape = layout.Layout(grid or utm_grid(*states.shape[1:]), epochs, periods, variables)
    repo = repository.find_repository(str(path)) or repository.create_repository(str(path))
    latest = latest_version(repo)
    session, tag = repo.writable_session("main"), f"v{latest.number + 1 if latest else 1}"
    layout.lay_out_variables(session.store, shape)
    about = {"canopycube_version": "0.1.0", "forest_definition": "60 % tree cover", "warnings": ["A test cube."]}
    layout.write_coordinates(session.store, shape, about | {"title": title, "version": tag})
    layers = _layers(states, np.array([f"{year}-08-01" for year in years], "datetime64[D]").astype("int32"))
    layers |= more
    if views.PATH in more:
        _write_views(session.store, more[views.PATH], states.shape[1:])
    for factor in (1, *shape.factors):
        group = zarr.open_group(session.store, path=layout.group_path(factor))
        for name in layers.keys() & {variable.name for variable in shape.variables_at(factor)}:
            group[name][...] = layers[name][..., ::factor, ::factor]
    scenes = [
        {"id": f"scene-{year}", "date": f"{year}-08-01", "epoch": name, "sensor": "OLI"}
        for name, year in zip(names, years)
    ]
    job = {"name": title, "work": None, "landsat": {"source": "https://user:secret@127.0.0.1/stac?token=secret"}}
    skipped = [{"id": "broken-scene", "reason": "a band is missing"}]
    layout.write_document(session.store, "inputs", {"job": job | recorded, "scenes": scenes, "skipped_scenes": skipped})
    summary = {"canopycube_format": 1, "version": tag, "name": title, "warnings": about["warnings"]}
    repo.create_tag(tag, session.commit(tag, metadata=summary))
    return str(path)


def _write_views(store, by_day, shape):
    size, days = (max(by_day) + 1, *shape), {"days": sorted(by_day)}
    array = zarr.create_array(
        store,
        name=views.PATH,
        shape=size,
        chunks=(1, 512, 512),
        dtype="uint8",
        fill_value=views.HIDDEN,
        attributes=days,
    )
    for day, stored in by_day.items():
        array[day] = stored


def _layers(states, days):
    def by_state(*values):
        return np.array(values)[states]

    seen = states >= FOREST
    layers = {
        "forest_likelihood": by_state(255, 255, 50, 49, 0, 20),
        "water": by_state(255, 255, 0, 0, 1, 0),
        "clear_count": by_state(255, 0, 3, 3, 3, 0),
        "cloud_likelihood": by_state(255, 100, 0, 0, 0, 40),
        "date": np.where(seen, days[:, None, None], NO_DAY),
        "red": by_state(-32768, -32768, 250, 900, 400, 900),
        "nir": by_state(-32768, -32768, 3000, 2700, 300, 2700),
        "swir1": by_state(-32768, -32768, 1300, 2800, 100, 2800),
    }
    return layers | (_change_layers(np.where(states == HAZE, CLOUD, states), days) if len(days) > 1 else {})


def _change_layers(states, days):
    last, last_day = states[0], np.full(states.shape[1:], days[0])
    after, by = np.full((2, *last.shape), NO_DAY)
    changes = []
    for now, day in zip(states[1:], days[1:]):
        tests = [now == OUTSIDE, (now == CLOUD) | (last == CLOUD), (last == FOREST) & (now == FOREST), last == FOREST]
        kinds = [255, Change.UNOBSERVED, Change.STABLE_FOREST, Change.LOSS, Change.GAIN, Change.WATER]
        changes.append(np.select([*tests, now == FOREST, now == WATER], kinds, Change.STABLE_NON_FOREST))
        first = (changes[-1] == Change.LOSS) & (by == NO_DAY)
        after[first], by[first] = last_day[first], day
        last, last_day = np.where(now == CLOUD, last, now), np.where(now == CLOUD, last_day, day)
    year = np.where(by == NO_DAY, 0, by.astype("datetime64[D]").astype("datetime64[Y]").astype(int) + 1970)
    change = np.array(changes)
    return {
        "change": change,
        "loss_likelihood": np.select([change == Change.LOSS, change == 255], [90, 255], 0),
        "loss_after": after,
        "loss_by": by,
        "loss_year": np.where(last == OUTSIDE, 65535, year),
    }
