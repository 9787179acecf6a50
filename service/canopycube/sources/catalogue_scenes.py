"""Asking a STAC API for a family's scenes, epoch by epoch, and for no more than is read."""

import datetime as dt
from dataclasses import replace
from typing import Any

import shapely

from canopycube.errors import InputError
from canopycube.io import network
from canopycube.io.files import in_parallel
from canopycube.job.epochs import Epoch, today
from canopycube.sources.catalogue.search import PAGE_SIZE
from canopycube.sources.catalogue.stac import Catalogue
from canopycube.sources.family import Family, Holding
from canopycube.sources.selection import cloud_limit
from canopycube.sources.wanted import Found, Wanted

# Landsat 7's Level-2 products took up to 26 days to appear. An epoch that ended longer ago gains few scenes.
_SETTLING = dt.timedelta(60)
# Planetary Computer refuses more than 1,000. The others cannot send a page of over 6 MB, some 250 whole items.
_PAGE_SIZES = {"planetary-computer": 1000, "earth-search": 200}
_ITEM_FIELDS = ("type", "id", "collection", "geometry", "bbox", "properties")


def search_scenes(catalogue: Catalogue, family: Family, wanted: Wanted) -> list[Found]:
    """Describe the products of an API that are in the wanted dates and touch the region."""
    if (region := wanted.region) is None:
        raise InputError("a STAC API holds too much to list; name it in a job, and `canopycube plan` shows its scenes")
    options = _options(catalogue, family, wanted)

    def search(epoch: Epoch, may_be_kept: bool) -> list[Found]:
        may_be_kept = may_be_kept and epoch.end < today() - _SETTLING
        items = catalogue.items(area=region, dates=(epoch.start, epoch.end), may_be_kept=may_be_kept, **options)
        # A prepared geometry cannot be shared between threads.
        own_region = shapely.from_wkb(region.wkb)
        shapely.prepare(own_region)
        return family.read_items(items, replace(wanted, epochs=[epoch], region=own_region))

    found: list[Found] = []
    epochs = list(wanted.epochs)
    # An open-ended job asks afresh back to the epoch of its newest scene, however long ago that was.
    while wanted.is_open_ended and epochs and not found:
        found = search(epochs.pop(), may_be_kept=False)
    return found + [item for own in in_parallel(lambda epoch: search(epoch, True), epochs) for item in own]


def _options(catalogue: Catalogue, family: Family, wanted: Wanted) -> dict[str, Any]:
    """Only a known service's own collections are narrowed: elsewhere, items may lack the property or use other keys."""
    name = next((name for name in family.holdings if catalogue.location == network.service_url(name)), "")
    holding = family.holdings.get(name) or _likely_holding(catalogue, family)
    collections = wanted.settings.collections or holding.collections
    if not name or not holding.assets or not set(collections) <= set(holding.collections):
        return {"collections": collections}
    extensions: dict[str, Any] = {}
    if catalogue.offers("fields"):
        extensions["fields"] = {"include": [*_ITEM_FIELDS, *(f"assets.{key}" for key in holding.assets)]}
    if catalogue.offers("query") and (limit := cloud_limit(wanted.settings, True) or 0) < 100:
        extensions["query"] = {"eo:cloud_cover": {"lte": limit}}
    return {"collections": collections, "limit": _PAGE_SIZES.get(name, PAGE_SIZE), "extensions": extensions}


def _likely_holding(catalogue: Catalogue, family: Family) -> Holding:
    holdings, linked = list(family.holdings.values()), catalogue.collection_ids()
    return next((holding for holding in reversed(holdings) if holding.collections[0] in linked), holdings[0])
