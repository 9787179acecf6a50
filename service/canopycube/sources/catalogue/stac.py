"""STAC items as plain dictionaries, from an API, a static catalogue or a saved file."""

from __future__ import annotations

import datetime as dt
import json
import posixpath
import threading
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any
from urllib.parse import urljoin

import shapely
from shapely.geometry import shape

from canopycube.errors import InputError
from canopycube.geo.geometry import split_at_antimeridian, widened
from canopycube.io.confinement import permit
from canopycube.io.failures import is_passing
from canopycube.io.files import stat
from canopycube.io.retry import TIMEOUT_SECONDS, persist
from canopycube.io.storage import folder_of, is_url, resolve, without_secrets
from canopycube.io.text import decode, read_bytes
from canopycube.sources.catalogue.search import MAX_ITEMS, PAGE_SIZE, Dates, Item, Query, Searcher, links
from canopycube.sources.catalogue.search_cache import kept_items

_STREAM_FROM_BYTES = 8 * 2**20
# A scene's footprint that runs past the antimeridian starts within this many degrees of it.
_SEAM_DEGREES = 3


class Catalogue:
    """A STAC document and the items that it leads to. Each item gains `location`, where its relative links start."""

    def __init__(self, location: str) -> None:
        self.location = location
        file = None if is_url(location) else stat(location)
        self._is_large = file is not None and (file.size or 0) > _STREAM_FROM_BYTES
        self.root: Item = {"type": "FeatureCollection"} if self._is_large else _read_document(location)
        self._search = self._search_link()
        self._searcher = Searcher(self._search or {}, self._fetch)
        self._threads = threading.local()

    @property
    def is_api(self) -> bool:
        return self._search is not None

    @property
    def is_single_item(self) -> bool:
        return self.root.get("type") == "Feature"

    def offers(self, extension: str) -> bool:
        """Whether an API declares an extension of its search, such as `fields`, which is then sent by POST."""
        is_post = (self._search or {}).get("method") == "POST"
        return is_post and any(str(uri).endswith(f"item-search#{extension}") for uri in self.root.get("conformsTo", ()))

    def items(
        self,
        collections: Sequence[str] = (),
        area: shapely.Geometry | None = None,
        dates: Dates | None = None,
        *,
        limit: int = PAGE_SIZE,
        extensions: Mapping[str, Any] | None = None,
        may_be_kept: bool = False,
    ) -> Iterator[Item]:
        """Yield each item once. Only an API applies the arguments, and loosely, so check what comes back.

        With `may_be_kept`, a recent answer to the same search will do.
        """
        if self._search is None:
            yield from _streamed(self.location) if self._is_large else _walk(self.root, self.location, {self.location})
            return
        if self.root.get("type") == "Collection":
            collections = [self.root["id"]]
        queries = [Query(tuple(collections), box, dates, limit, extensions or {}) for box in _search_boxes(area)]
        search = partial(self._distinct, queries)
        for item in kept_items((self._search["href"], queries), search) if may_be_kept else search():
            yield item | {"location": self.location}

    def _distinct(self, queries: list[Query]) -> Iterator[Item]:
        seen: set[tuple[str, str]] = set()
        for query in queries:
            for item in self._searcher.items(query):
                if (key := (item.get("collection", ""), item["id"])) not in seen:
                    seen.add(key)
                    yield item

    def _fetch(self, link: Item, parameters: Item) -> Any:
        """Each thread keeps one connection."""
        if not hasattr(self._threads, "io"):
            self._threads.io = _new_io()
        return _request(link, parameters, self._threads.io)

    def collection_ids(self) -> list[str]:
        """Return the collections that an API's first page links to."""
        return [link["href"].rstrip("/").rpartition("/")[2] for link in links(self.root, "child")]

    def _search_link(self) -> Item | None:
        if not self.location.startswith("http"):
            return None
        root, base = self.root, self.location
        if root.get("type") == "Collection" and links(root, "items") and (roots := links(root, "root")):
            base = urljoin(base, roots[0]["href"])
            root = _read_document(base)
        searches = sorted(links(root, "search"), key=lambda link: link.get("method") != "POST")
        return searches[0] | {"href": urljoin(base, searches[0]["href"])} if searches else None


def absolute(href: str, location: str) -> str:
    """Resolve a link of the document at `location`."""
    if is_url(href) and not href.startswith("file:"):
        return href
    if location.startswith("http"):
        if href.startswith("file:"):
            raise InputError(f"{without_secrets(location)} links to a local file; use a catalogue that links to URLs")
        return urljoin(location, href)
    if is_url(location):
        scheme, _, path = location.partition("://")
        return f"{scheme}://{posixpath.normpath(posixpath.join('/', posixpath.dirname(path), href)).lstrip('/')}"
    return resolve(href, folder_of(location))


def _read_document(location: str) -> Item:
    name = without_secrets(location)
    try:
        remote = location.startswith("http")
        document = _request({"href": location}) if remote else json.loads(decode(read_bytes(location), name))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{name} is not JSON ({error}); give a STAC item, item collection or catalogue") from None
    if isinstance(document, list):
        return {"type": "FeatureCollection", "features": document}
    if not isinstance(document, dict) or not {"features", "assets", "links"} & document.keys():
        raise InputError(f"{name} is not STAC; give a STAC item, item collection or catalogue")
    return document


def _request(link: Item, parameters: Item | None = None, io: Any = None) -> Any:
    """Follow one link, as it says to, through passing failures."""
    from pystac import Link
    from pystac_client.exceptions import APIError

    permit(link["href"])
    io, name = io or _new_io(), without_secrets(link["href"])

    def request() -> Any:
        try:
            text = io.read_text(Link.from_dict({"rel": "next"} | link), parameters=parameters)
        except APIError as error:
            status = getattr(error, "status_code", None)
            if status is None or is_passing(status):
                raise ConnectionError(f"HTTP {status}" if status else str(error)[:300]) from None
            raise InputError(f"{name} answers HTTP {status}; check the address and the job's collections") from None
        try:
            return json.loads(text.lstrip("\ufeff"))
        except json.JSONDecodeError:
            if parameters is None:
                raise
            raise ConnectionError("the answer is not JSON") from None

    return persist(request, what=name)


def _new_io() -> Any:
    from pystac_client.stac_api_io import StacApiIO

    return StacApiIO(timeout=TIMEOUT_SECONDS, max_retries=None)


def _search_boxes(area: shapely.Geometry | None) -> list[Any]:
    if area is None:
        return [None]
    boxes = [part.bounds for part in shapely.get_parts(widened(area, 0.01))]
    west, south, east, north = area.bounds
    if max(-west, east) > 180 - _SEAM_DEGREES:
        # Some catalogues let footprints run past 180 degrees, where a search from the other side misses them.
        south, north = max(south - 1, -90), min(north + 1, 90)
        boxes += [(180 - _SEAM_DEGREES, south, 180, north), (-180, south, _SEAM_DEGREES - 180, north)]
    return boxes


def _walk(document: Item, location: str, seen: set[str]) -> Iterator[Item]:
    if document.get("type") == "Feature":
        yield document | {"location": location}
        return
    yield from (item | {"location": location} for item in document.get("features") or () if isinstance(item, dict))
    # A saved page is read as it is; only one that is served leads on to the next.
    relations = ("child", "item", "next") if location.startswith("http") else ("child", "item")
    for href in (absolute(link["href"], location) for link in links(document, *relations)):
        if is_url(href) and not is_url(location) and "conformsTo" in document:
            raise InputError(f"{location} is the saved first page of a STAC API; give the API's address instead")
        if href not in seen:
            seen.add(href)
            if len(seen) > MAX_ITEMS:
                raise InputError(f"the catalogue links to over {MAX_ITEMS:,} documents; give one of its children")
            yield from _walk(_read_document(href), href, seen)


def _streamed(path: str) -> Iterator[Item]:
    import ijson

    with open(path, "rb") as file:  # noqa: PTH123
        start = file.read(64)
        file.seek(3 if start.startswith(b"\xef\xbb\xbf") else 0)
        prefix = "item" if start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"[") else "features.item"
        try:
            yield from (item | {"location": path} for item in ijson.items(file, prefix, use_float=True))
        except (ijson.JSONError, TypeError):
            raise InputError(f"{path} is not a complete item collection in UTF-8; save it again") from None


def item_footprint(item: Item) -> shapely.Geometry:
    """Return an item's footprint, valid and split at the antimeridian."""
    geometry = item.get("geometry")
    return split_at_antimeridian(shape(geometry) if geometry else shapely.box(*item["bbox"]))


def item_dates(item: Item) -> Dates:
    """Return the first and last day of an item. A composite has only these, and no `datetime`."""
    properties = item["properties"]
    first = properties.get("start_datetime") or properties["datetime"]
    return dt.date.fromisoformat(first[:10]), dt.date.fromisoformat((properties.get("end_datetime") or first)[:10])
