"""Sentinel-2 Level-2A."""

from canopycube.sources.family import Family, Holding
from canopycube.sources.sentinel2 import items, safe
from canopycube.sources.sentinel2.products import BAND_NAMES, CLASSES, MSI

_EARTH_SEARCH_FILES = (
    "https://e84-earth-search-sentinel-data.s3.us-west-2.amazonaws.com",
    "https://sentinel-cogs.s3.us-west-2.amazonaws.com",
)

FAMILY = Family(
    title="Sentinel-2",
    holdings={
        "planetary-computer": Holding(("sentinel-2-l2a",), (*BAND_NAMES, CLASSES), (items.AZURE_FILES,)),
        # Collection 1 is the better, but lacks whole years.
        "earth-search": Holding((items.COLLECTION_1, "sentinel-2-l2a"), tuple(items.COMMON_KEYS), _EARTH_SEARCH_FILES),
    },
    instruments={"(S2|SENTINEL[-_ ]?2)[A-Z]?|MSI": MSI},
    owns_item=items.is_sentinel2,
    own_files=safe.own_files,
    product_prefix=safe.product_prefix,
    read_items=items.read_items,
    read_files=safe.find_products,
    credit="Contains modified Copernicus Sentinel data.",
)
