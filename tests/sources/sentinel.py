"""Sentinel-2 and HLS products with known values, written as each source serves them."""

import datetime as dt
import shutil
from dataclasses import dataclass

import numpy as np
import rasterio
import shapely
from affine import Affine
from rasterio.transform import array_bounds
from rasterio.warp import transform_bounds
from shapely.geometry import mapping

from tests.sources.samples import write_raster

BANDS = ("B02", "B03", "B04", "B8A", "B11", "B12")
COMMON = ("blue", "green", "red", "nir08", "swir16", "swir22")
FOREST = np.array([0.02, 0.04, 0.025, 0.31, 0.14, 0.055])
# The same ground as `samples.UTM`, in the southern zone, where Sentinel-2 has it.
CORNER, CRS = (399_960, 9_050_020), "EPSG:32720"
# Whether the files keep the offset of 1,000, and what the item says of that.
DIALECTS = {
    "planetary-computer": (True, None),
    "collection-1": (True, None),
    "shifted": (False, True),
    "flagged-rightly": (True, False),
    "flagged-wrongly": (False, False),
}


def forest(size=96):
    """Reflectance that is the same within each square of 60 m, so that every resolution holds the same values."""
    grain = np.random.default_rng(0).integers(0, 100, (size // 6, size // 6)).repeat(6, 0).repeat(6, 1)
    return FOREST[:, None, None] + grain / 10_000


@dataclass(frozen=True)
class Tile:
    """One product. `reflectance` has pixels of 10 m, and NaN for fill; `classes` has pixels of 20 m."""

    reflectance: np.ndarray
    day: dt.date = dt.date(2019, 7, 20)
    baseline: str = "05.00"
    classes: np.ndarray | None = None
    code: str = "20LMR"
    strip: str = "143500"
    generated: str = "20230101T000000"
    corner: tuple = CORNER
    satellite: str = "S2A"

    @property
    def name(self):
        baseline = self.baseline.replace(".", "")
        return f"{self.satellite}_MSIL2A_{self.day:%Y%m%d}T142751_N{baseline}_R053_T{self.code}_{self.generated}"

    @property
    def datastrip(self):
        return f"S2A_OPER_MSI_L2A_DS_2APS_{self.generated}_S{self.day:%Y%m%d}T{self.strip}_N{self.baseline}"

    @property
    def has_offset(self):
        return self.baseline >= "04.00"

    @property
    def cloud(self):
        return 0.0 if self.classes is None else 100 * float(np.isin(self.classes, (8, 9)).mean())

    def transform(self, metres):
        return Affine(metres, 0, self.corner[0], 0, -metres, self.corner[1])

    @property
    def outline(self):
        return shapely.box(*transform_bounds(CRS, 4326, *array_bounds(*self.reflectance.shape[1:], self.transform(10))))

    def counts(self, band, metres, keeps_offset=True):
        if band == "SCL":
            classes = 4 if self.classes is None else self.classes
            return np.where(self.counts("B11", 20) > 0, classes, 0).astype("uint8")
        values, step = self.reflectance[BANDS.index(band)], metres // 10
        values = values.reshape(len(values) // step, step, -1, step).mean(axis=(1, 3))
        counts = np.rint(values * 10_000) + 1000 * (self.has_offset and keeps_offset)
        return np.nan_to_num(counts.clip(1, 60_000)).astype("uint16")


def write_item(folder, tile, dialect, base, block=128):
    """Write a tile's Cloud-Optimized GeoTIFFs under `folder`, and return its item with addresses under `base`."""
    keeps_offset, flag = DIALECTS[dialect]
    is_azure, assets = dialect == "planetary-computer", {}
    for band, key in zip((*BANDS, "SCL"), (*COMMON, "scl")):
        metres, path = 10 if band in BANDS[:3] else 20, f"{dialect}/{tile.name}/{band}.tif"
        write_cog(folder / path, tile.counts(band, metres, keeps_offset), tile.transform(metres), block)
        stated = {} if is_azure else {"raster:bands": [{"scale": 0.0001, "offset": -0.1 * tile.has_offset}]}
        assets[band if is_azure else key] = {"href": f"{base}/{path}"} | stated
    assets["B08" if is_azure else "nir"] = {"href": f"{base}/the-broad-band-is-not-to-be-read.tif"}
    properties = {
        "datetime": f"{tile.day}T14:35:00Z",
        "platform": f"sentinel-2{tile.satellite[2].lower()}",
        "eo:cloud_cover": tile.cloud,
        "s2:processing_baseline": tile.baseline,
        "s2:product_uri": f"{tile.name}.SAFE",
        "s2:datastrip_id": tile.datastrip,
    }
    if is_azure:
        properties |= {"s2:mean_solar_zenith": 40, "s2:mean_solar_azimuth": 55}
    else:
        properties |= {"view:sun_elevation": 50, "view:sun_azimuth": 55}
    if flag is not None:
        properties["earthsearch:boa_offset_applied"] = flag and tile.has_offset
    return {
        "type": "Feature",
        "id": f"{tile.satellite}_{tile.code}_{tile.day:%Y%m%d}_{tile.generated}_L2A",
        "collection": "sentinel-2-c1-l2a" if dialect == "collection-1" else "sentinel-2-l2a",
        "geometry": mapping(tile.outline),
        "properties": properties,
        "assets": assets,
    }


def write_cog(path, counts, transform, block):
    path.parent.mkdir(parents=True, exist_ok=True)
    options = {"nodata": 0, "blocksize": block, "compress": "deflate", "level": 1, "predictor": 2, "overview_count": 2}
    options["overview_resampling"] = "nearest" if counts.dtype == "uint8" else "average"
    with rasterio.open(path, "w", "COG", *counts.shape[::-1], 1, CRS, transform, counts.dtype, **options) as file:
        file.write(counts, 1)


def write_safe(folder, tile, zipped=False):
    """Write a tile as ESA's lossless JPEG 2000 product, and return its folder or zip file."""
    root = folder / f"{tile.name}.SAFE"
    granule = root / f"GRANULE/L2A_T{tile.code}_A021000_{tile.day:%Y%m%d}T{tile.strip}"
    for metres, bands in ((10, BANDS[:3]), (20, (*BANDS, "SCL"))):
        (granule / f"IMG_DATA/R{metres}m").mkdir(parents=True)
        for band in bands:
            counts = tile.counts(band, metres)
            path = granule / f"IMG_DATA/R{metres}m/T{tile.code}_{tile.day:%Y%m%d}T142751_{band}_{metres}m.jp2"
            frame = *counts.shape[::-1], 1, CRS, tile.transform(metres), counts.dtype
            with rasterio.open(path, "w", "JP2OpenJPEG", *frame, reversible="YES", quality=100) as file:
                file.write(counts, 1)
    offsets = "".join(f'<BOA_ADD_OFFSET band_id="{band}">-1000</BOA_ADD_OFFSET>' for band in range(13))
    outline = " ".join(f"{lat} {lon}" for lon, lat in tile.outline.exterior.coords)
    (root / "MTD_MSIL2A.xml").write_text(
        f'<n1:Product xmlns:n1="level-2a"><PRODUCT_URI>{root.name}</PRODUCT_URI>'
        f'<PROCESSING_BASELINE>{tile.baseline}</PROCESSING_BASELINE><Granule datastripIdentifier="{tile.datastrip}"/>'
        f"<BOA_QUANTIFICATION_VALUE>10000</BOA_QUANTIFICATION_VALUE>{offsets * tile.has_offset}"
        f"<EXT_POS_LIST>{outline}</EXT_POS_LIST><Cloud_Coverage_Assessment>{tile.cloud}</Cloud_Coverage_Assessment>"
        "</n1:Product>"
    )
    sun = "<Mean_Sun_Angle><ZENITH_ANGLE>40</ZENITH_ANGLE><AZIMUTH_ANGLE>55</AZIMUTH_ANGLE></Mean_Sun_Angle>"
    (granule / "MTD_TL.xml").write_text(f"<Tile>{sun}</Tile>")
    if not zipped:
        return root
    shutil.make_archive(folder / tile.name, "zip", folder, root.name)
    shutil.rmtree(root)
    return folder / f"{tile.name}.zip"


def write_hls(folder, kind, day, reflectance, transform, base="", mask=64):
    """Write a granule from reflectance at 30 m, in the northern zone. Return its item, with NASA's arbitrary keys."""
    name = f"HLS.{kind}.T20LMR.{day:%Y%j}T142751.v2.0"
    names = ("B02", "B03", "B04", "B05", "B06", "B07") if kind == "L30" else BANDS
    counts = np.nan_to_num(np.rint(reflectance * 10_000), nan=-9999).astype("int16")
    # B10 is thermal in L30 and cirrus in S30, and B05 is NIR in one and red edge in the other.
    layers = {"B05": counts[0], "B10": np.full_like(counts[0], 2500)} | dict(zip(names, counts))
    layers["Fmask"] = np.where(counts[0] == -9999, 255, mask).astype("uint8")
    for band, values in layers.items():
        write_raster(folder / f"{name}.{band}.tif", values, transform)
    bounds = transform_bounds("EPSG:32620", 4326, *array_bounds(*counts.shape[1:], transform))
    return {
        "type": "Feature",
        "id": name,
        "collection": f"HLS{kind}_2.0",
        "geometry": mapping(shapely.box(*bounds)),
        "properties": {"datetime": f"{day}T14:27:51Z", "eo:cloud_cover": 5},
        "assets": {f"data{n}": {"href": f"{base}/{name}.{band}.tif"} for n, band in enumerate(layers)},
    }
