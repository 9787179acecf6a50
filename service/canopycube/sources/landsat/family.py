"""Landsat TM, ETM+ and OLI."""

from canopycube.io.files import File
from canopycube.sources.family import Family, Holding
from canopycube.sources.landsat import items
from canopycube.sources.landsat.folders import find_products, holds_products
from canopycube.sources.landsat.products import ETM, OLI, TM, parse_name

_ASSETS = ("blue", "green", "red", "nir08", "swir16", "swir22", "qa_pixel", "trad", "lwir", "lwir11")


def _product_prefix(file: File) -> str | None:
    named = parse_name(file.name)
    return file.href.removesuffix(file.name) + named[0].id if named else None


FAMILY = Family(
    title="Landsat",
    holdings={
        "planetary-computer": Holding(("landsat-c2-l2",), _ASSETS, (items.AZURE_FILES,)),
        "earth-search": Holding(("landsat-c2-l2",), _ASSETS, (items.USGS_BUCKET,)),
        "usgs": Holding(("landsat-c2l2-sr", "landsat-c2l2-st"), (), (items.USGS_BUCKET,)),
    },
    instruments={"LT0[45]": TM, "LE07": ETM, "L.*0[89]": OLI},
    owns_item=lambda item: items.product_in(item) is not None,
    own_files=lambda files: [file for file in files if holds_products([file])],
    product_prefix=_product_prefix,
    read_items=items.read_items,
    read_files=find_products,
    credit="Landsat imagery courtesy of the U.S. Geological Survey.",
)
