"""The answers of searches, kept on disk for a day, so that a plan, its run and a resume list once between them."""

import gzip
import json
import os
import secrets
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from canopycube.errors import InputError
from canopycube.io.downloads import cache_folder
from canopycube.io.files import file_name, fingerprint
from canopycube.sources.catalogue.search import Item

_VARIABLE, _HOURS = "CANOPYCUBE_LISTING_HOURS", 24.0


def kept_items(question: object, search: Callable[[], Iterator[Item]]) -> Iterator[Item]:
    """Yield the kept answer to a question; or that of `search`, which is kept once it is complete."""
    file, seconds = cache_folder() / "searches" / f"{fingerprint(question)}.json.gz", _seconds_kept()
    if lines := _read(file, seconds):
        yield from map(json.loads, lines)
        return
    is_safe = seconds > 0
    for item in search():
        is_safe = is_safe and not _has_signed_data(item)
        if is_safe:
            lines.append(json.dumps(_without_queries(item)).encode())
        yield item
    # An empty answer is cheap to ask for again, and is what a service gives on a bad day.
    if is_safe and lines:
        _write(file, lines, seconds)


def _seconds_kept() -> float:
    try:
        return float(os.environ.get(_VARIABLE) or _HOURS) * 3600
    except ValueError:
        raise InputError(f"{_VARIABLE} is not a number; give hours, or 0 to search afresh each time") from None


def _read(file: Path, seconds: float) -> list[bytes]:
    """Nothing if the file is absent, old or damaged."""
    with suppress(OSError, EOFError, zlib.error):
        if 0 <= time.time() - file.stat().st_mtime < seconds:
            return gzip.decompress(file.read_bytes()).splitlines()
    return []


def _write(file: Path, lines: list[bytes], seconds: float) -> None:
    """A folder that cannot be written only costs time. Answers that are too old to be used are removed."""
    with suppress(OSError):
        file.parent.mkdir(parents=True, exist_ok=True)
        part = file.with_suffix(f".{secrets.token_hex(4)}")
        part.write_bytes(gzip.compress(b"\n".join(lines), 1))
        part.replace(file)
        for other in file.parent.iterdir():
            if time.time() - other.stat().st_mtime > seconds:
                other.unlink()


def _has_signed_data(item: Item) -> bool:
    """A signed address is a secret, and expires."""
    hrefs = (str(asset.get("href")) for asset in _assets(item).values())
    return any("?" in href and file_name(href).lower().endswith((".tif", ".tiff", ".jp2")) for href in hrefs)


def _without_queries(item: Item) -> Item:
    """The item without its links and previews, whose addresses may hold a key."""
    assets = {key: asset for key, asset in _assets(item).items() if "?" not in str(asset.get("href"))}
    return item | {"assets": assets, "links": []}


def _assets(item: Item) -> dict[str, Item]:
    assets = item.get("assets")
    return {key: asset for key, asset in assets.items() if isinstance(asset, dict)} if isinstance(assets, dict) else {}
