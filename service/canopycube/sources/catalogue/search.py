"""Searching a STAC API so that the answer is known to be whole.

An answer is whole if it has as many items as the service counted, or if its last page is shorter than another page of
the same service. Any other may have been cut where a `next` link was due, and is asked for again in parts.
"""

from __future__ import annotations

import datetime as dt
import json
import math
from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import urljoin

from canopycube.errors import InputError, UnreachableError
from canopycube.io.storage import without_secrets

Item = dict[str, Any]
Dates = tuple[dt.date, dt.date]

MAX_ITEMS = 500_000
PAGE_SIZE = 100
_DAY = dt.timedelta(1)
# Far smaller than any scene, so a smaller box would find the same items.
_SMALLEST_BOX_DEGREES = 0.05


@dataclass(frozen=True)
class Query:
    """One search. `extensions` holds the parameters of STAC's extensions, such as `fields`."""

    collections: tuple[str, ...]
    box: tuple[float, float, float, float] | None
    dates: Dates | None
    limit: int = PAGE_SIZE
    extensions: Mapping[str, Any] = field(default_factory=dict)

    def parts(self, days: list[dt.date]) -> list[Query]:
        """Split before and after the median of the `days` that were found; or, if that is no split, halve the box."""
        if self.dates and self.dates[0] < self.dates[1] and days:
            first, last = self.dates
            middle = min(max(sorted(days)[len(days) // 2], first), last)
            spans = (first, middle - _DAY), (middle, middle), (middle + _DAY, last)
            return [replace(self, dates=span) for span in spans if span[0] <= span[1]]
        west, south, east, north = self.box or (-180, -90, 180, 90)
        if max(east - west, north - south) < _SMALLEST_BOX_DEGREES:
            return []
        lon, lat = (west + east) / 2, (south + north) / 2
        if east - west > north - south:
            return [replace(self, box=(west, south, lon, north)), replace(self, box=(lon, south, east, north))]
        return [replace(self, box=(west, south, east, lat)), replace(self, box=(west, lat, east, north))]


@dataclass
class _Answer:
    """What is remembered of the items that a query gave."""

    query: Query
    ids: set[tuple[str, str]] = field(default_factory=set)
    days: list[dt.date] = field(default_factory=list)
    last_page: int = 0
    matched: int | None = None


class Searcher:
    """The searches of one endpoint. `fetch` follows a link, with the parameters to merge into it."""

    def __init__(self, endpoint: Item, fetch: Callable[[Item, Item], Any]) -> None:
        self._endpoint, self._fetch = endpoint, fetch
        # No service is taken to cut its pages at one item.
        self._longest_page = 2
        self._cut_at = math.inf

    def items(self, query: Query) -> Iterator[Item]:
        """Yield every item, some of them more than once, or raise UnreachableError."""
        answer = yield from self._ask(query)
        yield from self._remainder(answer)

    def _remainder(self, answer: _Answer) -> Iterator[Item]:
        query, length = answer.query, answer.last_page
        is_full = length >= min(query.limit, self._cut_at)
        if answer.matched is not None or (length < self._longest_page and not is_full):
            return
        parts = []
        for part in query.parts(answer.days):
            parts.append((yield from self._ask(part)))
        if not is_full and all(part.ids <= answer.ids for part in parts):
            # A part that gave fewer had room for any that were missing. One that gave them all is split in turn,
            # unless several did: items that lie all over the box are not told apart by halving it.
            undivided = [part for part in parts if part.ids == answer.ids]
            if len(undivided) == 1:
                yield from self._remainder(undivided[0])
            return
        if not parts:
            raise UnreachableError(
                f"{without_secrets(self._endpoint['href'])} gives a full page with no count and no link to the next, "
                "even for one place and day, so items may be missing; try again later"
            )
        self._cut_at = min(self._cut_at, length)
        for asked in parts:
            yield from self._remainder(asked)

    def _ask(self, query: Query) -> Generator[Item, None, _Answer]:
        """Follow `next` links to the end, past empty pages too, and fail rather than give fewer items than matched."""
        answer, followed = _Answer(query), set()
        link: Item | None = self._first_link(query)
        parameters = (link or {}).get("body", {})
        while link:
            name = without_secrets(link["href"])
            if (key := json.dumps([link["href"], link.get("body"), link.get("headers")], sort_keys=True)) in followed:
                raise UnreachableError(f"{name} keeps giving the same page, so items may be missing; try again later")
            followed.add(key)
            page = self._fetch(link, parameters if link.get("merge") else {})
            if not isinstance(page, dict) or not isinstance(page.get("features"), list):
                raise UnreachableError(f"{name} gave an answer that is not a page of items; try again later")
            self._note(page, answer)
            yield from page["features"]
            base = link["href"]
            link = next((found | {"href": urljoin(base, found["href"])} for found in links(page, "next")), None)
        if len(answer.ids) < (answer.matched or 0):
            raise UnreachableError(f"{name} matched {answer.matched} items but gave {len(answer.ids)}; try again later")
        return answer

    def _note(self, page: Item, answer: _Answer) -> None:
        items = page["features"]
        answer.matched = answer.matched or page.get("numberMatched") or (page.get("context") or {}).get("matched")
        answer.ids.update((item.get("collection"), item["id"]) for item in items)
        answer.days += filter(None, map(_day_of, items))
        answer.last_page = len(items)
        self._longest_page = max(self._longest_page, len(items))
        if max(len(answer.ids), answer.matched or 0) > MAX_ITEMS:
            raise InputError(f"the search finds over {MAX_ITEMS:,} items; shorten the epochs or split the region")

    def _first_link(self, query: Query) -> Item:
        from pystac_client import ItemSearch

        href, method = self._endpoint["href"], self._endpoint.get("method", "GET")
        # Whole days, to the last microsecond, so that the parts of a search leave no gap between them.
        span = query.dates and f"{query.dates[0]}T00:00:00Z/{query.dates[1]}T23:59:59.999999Z"
        search = ItemSearch(
            href,
            method=method,
            collections=list(query.collections) or None,
            bbox=query.box,
            datetime=span,
            limit=query.limit,
        )
        if method == "POST":
            return {"href": href, "method": "POST", "body": search.get_parameters() | dict(query.extensions)}
        return {"href": search.url_with_parameters()}


def links(document: Item, *relations: str) -> list[Item]:
    found = document.get("links") or ()
    return [link for link in found if isinstance(link, dict) and link.get("rel") in relations and link.get("href")]


def _day_of(item: Item) -> dt.date | None:
    """None for a composite, which spans many days."""
    try:
        return dt.date.fromisoformat(item["properties"]["datetime"][:10])
    except (KeyError, TypeError, ValueError):
        return None
