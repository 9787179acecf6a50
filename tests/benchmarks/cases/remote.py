"""Distant stores on loopback, which limit nothing but latency: a frontier behind HTTP, and a relay in front of S3."""

import json
import re
import select
import socket
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import BaseRequestHandler

import rasterio
import shapely
from rasterio.warp import transform_bounds

from tests.benchmarks.cases.frontier.products import SENSORS
from tests.benchmarks.cases.frontier.views import SUN_AZIMUTH, SUN_ELEVATION

_BAND_KEYS = ("blue", "green", "red", "nir08", "swir16", "swir22")


class _Server(ThreadingHTTPServer):
    """Every request waits for `delay` seconds."""

    request_queue_size = 512
    delay = 0.0

    @property
    def url(self):
        return f"http://127.0.0.1:{self.server_port}"

    def handle_error(self, *_):
        """Clients hang up when they have what they need."""


@contextmanager
def archive(case):
    """Serve a frontier's scenes. The server's `sent` has the bytes of each answer."""
    with _serving(_Blobs) as server:
        server.files, server.sent = {file.name: file for file in case.glob("scenes/*/*")}, []
        yield server


@contextmanager
def relay(port):
    """Pass requests on to the HTTP server at `port`, byte for byte, so that their signatures hold."""
    with _serving(_Relay) as server:
        server.target = ("127.0.0.1", port)
        yield server


def assets(scene):
    """The files that a run reads of a scene's folder, by their keys in Planetary Computer."""
    numbers = SENSORS[scene.name[:4]].reflective_bands
    endings = {"qa_pixel": "QA_PIXEL", "trad": "ST_TRAD"} | {key: f"SR_B{n}" for key, n in zip(_BAND_KEYS, numbers)}
    return {key: scene / f"{scene.name}_{ending}.TIF" for key, ending in endings.items()}


def write_items(file, scenes, server):
    """A STAC file of these scenes at an `archive`."""
    features = [_item(scene, server.url) for scene in scenes]
    file.write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def _item(scene, base):
    files, day = assets(scene), scene.name.split("_")[3]
    with rasterio.open(files["qa_pixel"]) as raster:
        outline = shapely.box(*transform_bounds(raster.crs, 4326, *raster.bounds))
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": scene.name,
        "collection": "landsat-c2-l2",
        "links": [],
        "geometry": outline.__geo_interface__,
        "bbox": outline.bounds,
        "properties": {
            "datetime": f"{day[:4]}-{day[4:6]}-{day[6:]}T14:15:00Z",
            "eo:cloud_cover": 30,
            "view:sun_azimuth": SUN_AZIMUTH,
            "view:sun_elevation": SUN_ELEVATION,
        },
        "assets": {key: {"href": f"{base}/{file.name}"} for key, file in files.items()},
    }


@contextmanager
def _serving(handler):
    with _Server(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


class _Blobs(BaseHTTPRequestHandler):
    """One range to a request, as in Azure and S3."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_HEAD(self):
        self._start_answer()
        self.server.sent.append(0)

    def do_GET(self):
        file, first, length = self._start_answer()
        self.server.sent.append(length)
        if length:
            with file.open("rb") as content:
                content.seek(first)
                self.wfile.write(content.read(length))

    def log_message(self, *_):
        pass

    def _start_answer(self):
        time.sleep(self.server.delay)
        file = self.server.files.get(self.path.partition("?")[0].rpartition("/")[2])
        size = file.stat().st_size if file else 0
        first, last, status = 0, size - 1, 200
        if span := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", "")):
            first, last = int(span[1]), min(int(span[2] or size), last)
            status = 206 if first < size else 416
        length = max(last - first + 1, 0)
        self.send_response(status if file else 404)
        self.send_header("Content-Length", str(length))
        self.send_header("Accept-Ranges", "bytes")
        if status == 206:
            self.send_header("Content-Range", f"bytes {first}-{last}/{size}")
        self.end_headers()
        return file, first, length


class _Relay(BaseRequestHandler):
    def handle(self):
        """The client waits once each time that it starts to speak, which is once for each round trip."""
        client, speaker = self.request, None
        with socket.create_connection(self.server.target) as store:
            for end in (client, store):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while True:
                ready = select.select([client, store], [], [])[0][0]
                if not (data := ready.recv(2**20)):
                    return
                if ready is client and speaker is not client:
                    time.sleep(self.server.delay)
                speaker = ready
                (store if ready is client else client).sendall(data)
