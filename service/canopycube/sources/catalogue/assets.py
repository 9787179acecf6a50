"""What every sensor's STAC items have in common: a footprint, and files that are reached in some way."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import TypeVar
from urllib.parse import urlsplit

import shapely

from canopycube.errors import InputError
from canopycube.geo.geometry import wrapped
from canopycube.io import network, transfer
from canopycube.io.files import File, stat
from canopycube.io.storage import is_url
from canopycube.sources.catalogue.stac import Item, absolute
from canopycube.sources.scene import PassedOver

T = TypeVar("T")

# Catalogues simplify footprints, which then cut off valid pixels at the edge.
_MARGIN_DEGREES = 0.03
NASA_FILES = "https://data.lpdaac.earthdatacloud.nasa.gov"
_CHARGING_BUCKETS = ("s3://usgs-landsat/", "s3://sentinel-s2-l2a/")


def each_item(items: Iterable[Item], read: Callable[[Item], T | None]) -> Iterator[T | PassedOver]:
    """Yield what `read` makes of each item, unless that is None. A malformed item is a damaged scene."""
    for item in items:
        try:
            found: T | PassedOver | None = read(item)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError, shapely.errors.ShapelyError) as error:
            found = PassedOver(str(item.get("id")), f"the item is malformed ({error!r})", damaged=True)
        if found is not None:
            yield found


def assets_of(item: Item) -> dict[str, Item]:
    return {key: asset for key, asset in (item.get("assets") or {}).items() if asset.get("href")}


def with_margin(footprint: shapely.Geometry) -> shapely.Geometry:
    """Return a stated footprint, grown so that it holds every valid pixel."""
    return wrapped(footprint.buffer(_MARGIN_DEGREES, join_style="mitre"))


def locate(item: Item, assets: Mapping[str, Item], signed_hosts: Iterable[str], pays: bool) -> tuple[dict, str]:
    """Return the unsigned address of each asset, and the access that they share.

    `signed_hosts` are Planetary Computer's, whose files need a token whichever catalogue names them.
    """
    hrefs = {key: _href(asset, item["location"]) for key, asset in assets.items()}
    href = next(iter(hrefs.values()), "")
    if href.startswith("s3://"):
        buckets = ((asset.get("alternate") or {}).get("s3", {}) for asset in assets.values())
        described = [item["properties"], *assets.values(), *buckets]
        charges = href.startswith(_CHARGING_BUCKETS) or any(part.get("storage:requester_pays") for part in described)
        return hrefs, transfer.REQUESTER_PAYS if pays else transfer.UNPAID if charges else ""
    if not is_url(href):
        return hrefs, ""
    if is_from(item, "planetary-computer") or _origin(href) in signed_hosts:
        access = sys.intern(network.signing_access(href, item.get("collection", "")))
        return {key: href.partition("?")[0] for key, href in hrefs.items()}, access
    # The user's token goes only to NASA's own host, or where NASA's catalogue points.
    is_nasa = is_from(item, "nasa-cmr") or all(_origin(href) == NASA_FILES for href in hrefs.values())
    return hrefs, transfer.EARTHDATA if is_nasa else ""


def is_from(item: Item, service: str) -> bool:
    return f"{item['location']}/".startswith(f"{network.service_url(service)}/")


def in_own_bucket(hrefs: Iterable[str], access: str) -> bool:
    return not access and all(href.startswith("s3://") for href in hrefs)


def stamped(hrefs: Mapping[str, str], access: str) -> dict[str, File]:
    """In a provider's archive a product's name fixes its content, and asking after each file would take hours."""
    is_own = in_own_bucket(hrefs.values(), access)
    return {key: File(href) if is_url(href) and not is_own else stat(href) or File(href) for key, href in hrefs.items()}


def number(properties: Item, *names: str) -> float | None:
    """Return the first of these properties that is a finite number, or the text of one."""
    for name in names:
        with suppress(KeyError, TypeError, ValueError):
            if math.isfinite(value := float(properties[name])):
                return value
    return None


def _origin(href: str) -> str:
    url = urlsplit(href)
    return f"{url.scheme}://{url.netloc}"


def _href(asset: Item, location: str) -> str:
    in_bucket = (asset.get("alternate") or {}).get("s3") or {}
    return in_bucket["href"] if in_bucket.get("storage:requester_pays") else absolute(asset["href"], location)
