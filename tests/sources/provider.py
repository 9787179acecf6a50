"""A data provider on loopback: a STAC API, a token service and range-serving storage, with faults on demand."""

import datetime as dt
import json
import re
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlencode, urlsplit

import rasterio
import shapely
from rasterio.warp import transform_bounds
from shapely.geometry import mapping, shape

DIALECTS = ("planetary-computer", "earth-search", "usgs")
_COMMON = ("blue", "green", "red", "nir08", "swir16", "swir22")


def landsat_items(folder, dialect, base):
    """Describe the Level-2 product in `folder` as a provider does, with its files under `base`."""
    mtl = next(folder.glob("*_MTL.txt"))
    name, values = mtl.name.removesuffix("_MTL.txt"), dict(re.findall(r"(\w+) = (\S+)", mtl.read_text()))
    sensor, _, place, day, processed, _, tier = name.split("_")
    numbers = (2, 3, 4, 5, 6, 7) if sensor[1] == "C" else (1, 2, 3, 4, 5, 7)
    with rasterio.open(folder / f"{name}_SR_B4.TIF") as file:
        west, south, east, north = transform_bounds(file.crs, "EPSG:4326", *file.bounds)

    def assets(endings):
        present = {key: f"{name}_{ending}.TIF" for key, ending in endings.items()}
        return {key: asset(file) for key, file in present.items() if (folder / file).exists()}

    def asset(file):
        bucket = {"href": f"s3://usgs-landsat/{folder.name}/{file}", "storage:requester_pays": True}
        web = {"href": f"{base}/{folder.name}/{file}"}
        return {"earth-search": bucket, "usgs": web | {"alternate": {"s3": bucket}}}.get(dialect, web)

    item = {
        "type": "Feature",
        "geometry": mapping(shapely.box(west, south, east + 360 * (east < west), north)),
        "properties": {
            "datetime": f"{dt.date.fromisoformat(day)}T14:15:00Z",
            "platform": f"LANDSAT_{sensor[3]}" if dialect == "usgs" else f"landsat-{sensor[3]}",
            "eo:cloud_cover": float(values["CLOUD_COVER"]),
            "view:sun_azimuth": float(values["SUN_AZIMUTH"]),
            "view:sun_elevation": float(values["SUN_ELEVATION"]),
            "landsat:wrs_path": place[:3],
            "landsat:wrs_row": place[3:],
            "landsat:collection_category": tier,
        },
    }
    reflective = assets({key: f"SR_B{number}" for key, number in zip(_COMMON, numbers)} | {"qa_pixel": "QA_PIXEL"})
    thermal = assets({"lwir11": "ST_B10", "lwir": "ST_B6", "TRAD" if dialect == "usgs" else "trad": "ST_TRAD"})
    if dialect != "usgs":
        short = name.replace(f"_{processed}_02", "_02")
        return [item | {"id": short, "collection": "landsat-c2-l2", "assets": reflective | thermal}]
    parts = (("SR", reflective), ("ST", thermal))
    return [
        item | {"id": f"{name}_{part}", "collection": f"landsat-c2l2-{part.lower()}", "assets": own}
        for part, own in parts
        if own
    ]


class _Server(ThreadingHTTPServer):
    request_queue_size = 128


class Provider:
    """Serves `folder`. `fault(kind, count)` may answer a search, token or file request with a status, or "cut"."""

    def __init__(self, folder, dialect="planetary-computer"):
        self.folder, self.dialect, self.items = folder, dialect, []
        self.fault = lambda kind, count: None
        self.page_size, self.overlap, self.edit_page = 3, 0, lambda page: page
        self.token_uses, self.token_seconds, self.search_method = 10**9, 2700, "POST"
        self.extensions, self.queries = (), []
        self.counts, self.uses, self.bytes_served = Counter(), Counter(), 0
        self.retry_after = ""
        self.lock = threading.Lock()
        self.server = _Server(("127.0.0.1", 0), type("Handler", (_Handler,), {"provider": self}))
        self.url = f"http://127.0.0.1:{self.server.server_port}"
        threading.Thread(target=self.server.serve_forever, args=(0.01,), daemon=True).start()

    def close(self):
        self.server.shutdown()
        self.server.server_close()

    @property
    def environment(self):
        names = ("PLANETARY_COMPUTER", "EARTH_SEARCH", "USGS", "NASA_CMR")
        return {f"CANOPYCUBE_{name}_URL": f"{self.url}/{name.lower()}" for name in names} | {
            "CANOPYCUBE_PLANETARY_COMPUTER_TOKEN_URL": f"{self.url}/token",
            "AWS_ENDPOINT_URL": self.url,
            "AWS_ACCESS_KEY_ID": "reader",
            "AWS_SECRET_ACCESS_KEY": "secret",
        }

    def publish_landsat(self):
        for product in sorted(self.folder.glob("L*")):
            self.items += landsat_items(product, self.dialect, f"{self.url}/signed")

    def publish_map(self, collection, key, file, year, bounds, area="signed"):
        span = {"start_datetime": f"{year}-01-01T00:00:00Z", "end_datetime": f"{year + 1}-01-01T00:00:00Z"}
        self.items.append(
            {"type": "Feature", "id": file, "collection": collection, "geometry": mapping(shapely.box(*bounds))}
            | {"properties": {"datetime": None} | span, "assets": {key: {"href": f"{self.url}/{area}/{file}"}}}
        )

    def page(self, query, href):
        matching = [item for item in self.items if _matches(item, query)]
        cursor = "token" if self.dialect == "planetary-computer" else "next"
        start = int(query.get(cursor, 0))
        end = start + min(self.page_size, int(query["limit"]))
        features = [_trimmed(item, query.get("fields")) for item in matching[max(start - self.overlap, 0) : end]]
        page = {"type": "FeatureCollection", "features": features, "links": []}
        self.queries.append(query)
        if self.dialect != "planetary-computer":
            page["numberMatched"] = len(matching)
        # Earth Search links on from every page that has items, so its last page is empty.
        if (start if self.dialect == "earth-search" else end) < len(matching):
            link = {"href": href, "method": "POST", "body": query | {cursor: end}}
            if self.dialect == "usgs":
                link |= {"body": {cursor: end}, "merge": True}
            if self.search_method == "GET":
                link = {"href": f"{href}?{urlencode(query | {cursor: end})}"}
            page["links"].append({"rel": "next"} | link)
        return self.edit_page(page)


def _trimmed(item, fields):
    if not fields:
        return item
    assets = {key: asset for key, asset in item["assets"].items() if f"assets.{key}" in fields["include"]}
    return {key: value for key, value in item.items() if key in fields["include"]} | {"assets": assets}


def _matches(item, query):
    collections, box = (
        value.split(",") if isinstance(value := query[k], str) else value for k in ("collections", "bbox")
    )
    first, _, last = query.get("datetime", "0/9").partition("/")
    in_time = first <= (item["properties"]["datetime"] or first) <= last
    return (
        item["collection"] in collections
        and in_time
        and all(item["properties"][name] <= test["lte"] for name, test in query.get("query", {}).items())
        and shape(item["geometry"]).intersects(shapely.box(*map(float, box)))
    )


class _Handler(BaseHTTPRequestHandler):
    provider: Provider

    def log_message(self, *_):
        pass

    def handle(self):
        try:
            super().handle()
        except ConnectionError:
            self.close_connection = True

    def do_GET(self):
        provider, url = self.provider, urlsplit(self.path)
        area, _, rest = url.path.lstrip("/").partition("/")
        query = {key: values[0] for key, values in parse_qs(url.query).items()}
        if self.command == "POST":
            query = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        kind = "token" if area == "token" else "search" if rest == "search" else "file" if rest else "root"
        with provider.lock:
            provider.counts[kind] += 1
            count = provider.counts[kind]
        if isinstance(fault := provider.fault(kind, count), int):
            self.reply(fault, b"", {"Retry-After": provider.retry_after} if provider.retry_after else None)
        elif kind == "file":
            self.send_file(area, provider.folder / rest, query, fault)
        elif kind == "token":
            expiry = dt.datetime.now(dt.UTC) + dt.timedelta(seconds=provider.token_seconds)
            self.send_json({"msft:expiry": expiry.isoformat(), "token": f"se=1&sig=SECRET{count}"})
        elif kind == "search":
            self.send_json(provider.page(query, f"{provider.url}/{area}/search"))
        else:
            search = {"rel": "search", "href": f"{provider.url}/{area}/search", "method": provider.search_method}
            offered = [f"https://api.stacspec.org/v1.0.0/item-search#{name}" for name in provider.extensions]
            self.send_json({"type": "Catalog", "id": area, "conformsTo": offered, "links": [search]})

    do_POST = do_HEAD = do_GET

    def is_allowed(self, area, query):
        if area == "signed":
            self.provider.uses[query.get("sig")] += 1
            return "sig" in query and self.provider.uses[query["sig"]] <= self.provider.token_uses
        if area == "usgs-landsat":
            return self.headers["x-amz-request-payer"] == "requester"
        return area != "protected" or self.headers["Authorization"] == "Bearer SECRET"

    def send_file(self, area, path, query, fault):
        if not self.is_allowed(area, query):
            return self.reply(403, b"")
        if not path.is_file():
            return self.reply(404, b"")
        if fault == "page":
            return self.reply(200, b"<html>Down for maintenance</html>", {"Content-Type": "text/html"})
        content, status, headers = path.read_bytes(), 200, {"Accept-Ranges": "bytes"}
        if content.startswith(b"<html"):
            return self.reply(200, content, {"Content-Type": "text/html"})
        if fault != "whole" and (wanted := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or "")):
            first, last = int(wanted[1]), min(int(wanted[2]), len(content) - 1)
            headers["Content-Range"] = f"bytes {first}-{last}/{len(content)}"
            content, status = content[first : last + 1], 206
        return self.reply(status, content, headers, cut=fault == "cut")

    def send_json(self, document):
        self.reply(200, json.dumps(document).encode(), {"Content-Type": "application/json"})

    def reply(self, status, content, headers=None, cut=False):
        self.send_response(status)
        for name, value in ({"Content-Length": len(content)} | (headers or {})).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            with self.provider.lock:
                self.provider.bytes_served += len(content)
            self.wfile.write(content[: len(content) // 2] if cut else content)
