"""Real pixel histories, labelled by their authors.

Each set is the even-numbered half of its source. The other half is held out: it is dropped as the source is read.
"""

import hashlib
from functools import partial
from typing import NamedTuple

import numpy as np

from tests.benchmarks.cases.downloads import LOCAL_COPY, DataError, PublicFile

FILL = -9999
NO_DAY = np.datetime64("NaT", "D")

# Lu, Hamunyela, Verbesselt and Pebesma (2017). No licence is stated.
_BFAST = "mengluchu/multibandsBFAST", "eaefc4074d31f1febb41394c52c0b2e4d0ce9409"
_BFAST_HASHES = {
    "Brazilarr": "0f5c2a63a1199f0367655eb2bf06f45cefd32e0e511393313b57f8972b9fe74c",
    "Brazilarrno": "715357c5f86234a5569772d9df3d6193f8a73b6c8c37a7b2af6c3062225e05c8",
    "Braziltime": "a7544da51103cba3a84cadca661620beeb096243d31570683f0b0967e920a040",
    "BDbr": "229f1227e7dd34be22d8db0f7c4bbbc9939a091d41a5887cc1817c5cfb4281ed",
    "Boliviaarr": "a6b907e9379cccdbb29071dd2856f7c4d20bd8a8c38df49397dbbf8102474f75",
    "Boliviaarrno": "b5cb5e6071a85fc0debd58ea0cfa166166c0f830db95ae38b7935830645fea14",
    "time_B1000": "ada591a12625390a06aab3bf782742cbf5740dc042d26f3a57b356f5ae3d6473",
    "BDbo": "c1a6709bde3b8080f7107218d350fa33dce014dadfc58f97e7f790645669df24",
}
# Alber Sanchez and others, MIT.
_SENTINEL = PublicFile(
    "albhasan/sits_classify_S2_10_16D_STK_077095",
    "f96a7ce0ff8c36c50691f466630d8faa639cf5e0",
    "data/samples/samples.rds",
    "51b2e49c9e35ecd85ad020bb46f5e470e068533cef17dd124cd5d65c6705dab8",
)
_SENTINEL_CLASSES = {"Deforestation": "cleared", "Forest": "forest", "Pasture": "open", "NatNonForest": "open"}
# RESTORE+, GPL-2.
_AMAZON = PublicFile(
    "restore-plus/lulcbrasil-samples",
    "83e80e4fc9eaabea069d6087f898db197c365adb",
    "data/samples_amazon_landsat_2010.rda",
    "5f9373eaffab391c84c5096728d8d62759b6222b07955a1d008a9bbc8c3abe13",
)
_AMAZON_CLASSES = {
    **dict.fromkeys(("Forest", "Mountainside_Forest", "Riparian_Forest"), "forest"),
    **dict.fromkeys(("Cropland_2_cycles", "Herbaceous_Pasture", "Semi_Perennial_Crop", "Shrubby_Pasture"), "open"),
}


class Histories(NamedTuple):
    """`reflectance` is × 10,000, of shape (pixel, date, band), with FILL where hidden.

    A pixel's `truth` is "forest", "open" or "cleared", and `cleared` is the day if that is known.
    """

    reflectance: np.ndarray
    dates: np.ndarray
    sensors: np.ndarray
    truth: np.ndarray
    cleared: np.ndarray

    def digest(self):
        labels = " ".join(str(value) for values in self[1:] for value in values)
        return hashlib.sha256(self.reflectance.astype("<i2").tobytes() + labels.encode()).hexdigest()[:32]


def load_histories(name):
    """A set from the local copy if there is one, and otherwise from its repository."""
    convert, digest = SETS[name]
    file = LOCAL_COPY / f"cases/histories/{name}.npz"
    histories = Histories(**np.load(file)) if file.exists() else convert()
    if histories.digest() != digest:
        raise DataError(f"{file if file.exists() else name} is not the pinned set: its digest is {histories.digest()}.")
    return histories


def _dated(*names):
    """From the files of cleared pixels, unchanged pixels, the dates, and the days of clearing as YYYYDDD."""
    files = (PublicFile(*_BFAST, f"multibandsBFAST/data/{name}.rda", _BFAST_HASHES[name]) for name in names)
    changed, unchanged, dates, clearings = (np.asarray(_read(file)) for file in files)
    dates = _days(dates)
    # ETM+ is listed first, and then the dates start again for TM.
    last_etm = np.flatnonzero(dates[1:] < dates[:-1])[0]
    sensors = np.where(np.arange(len(dates)) <= last_etm, "LE07", "LT05")
    days = [np.datetime64(f"{day // 1000}-01-01") + day % 1000 - 1 for day in clearings.astype(int)]
    cleared = np.array(days + [NO_DAY] * unchanged.shape[1])
    order = np.argsort(dates, kind="stable")
    order = order[dates[order] >= np.datetime64("2000-01-01")]
    series = np.concatenate([changed, unchanged], axis=1).transpose(1, 2, 0)[:, order]
    return _even_half(series, dates[order], sensors[order], np.where(np.isnat(cleared), "forest", "cleared"), cleared)


def _classed(file, bands, sensor, classes):
    """From a table of samples of the R package sits."""
    table = _read(file)
    table = table[table.label.astype(str).isin(classes)]
    series = np.stack([frame[bands.split()].to_numpy("float32") for frame in table.time_series]) * 1e4
    dates = _days(table.time_series.iloc[0]["Index"])
    truth = np.array([classes[str(label)] for label in table.label])
    return _even_half(series, dates, np.full(len(dates), sensor), truth, np.full(len(series), NO_DAY))


def _even_half(series, dates, sensors, truth, cleared):
    series = series[::2]
    counts = np.where(np.isfinite(series).all(axis=2, keepdims=True), np.nan_to_num(series).round(), FILL)
    return Histories(counts.astype("int16"), dates, sensors, truth[::2], cleared[::2])


def _read(file):
    import rdata

    path = file.fetch()
    return rdata.read_rds(path) if path.suffix == ".rds" else next(iter(rdata.read_rda(path).values()))


def _days(since_1970):
    return np.asarray(since_1970).astype("int64").astype("datetime64[D]")


# How each set is made, and the digest of the result.
SETS = {
    "rondonia-decade": (
        partial(_dated, "Brazilarr", "Brazilarrno", "Braziltime", "BDbr"),
        "8a829020e944f443cb0517d3f3c051b1",
    ),
    "bolivia-dry": (
        partial(_dated, "Boliviaarr", "Boliviaarrno", "time_B1000", "BDbo"),
        "040e69fffbe25c34ccdfaa57de05e556",
    ),
    "rondonia-sentinel": (
        partial(_classed, _SENTINEL, "B02 B03 B04 B8A B11 B12", "S2", _SENTINEL_CLASSES),
        "82d52ee605381da816aa74222361405d",
    ),
    "amazon-cover": (
        partial(_classed, _AMAZON, "BLUE GREEN RED NIR SWIR1 SWIR2", "LT05", _AMAZON_CLASSES),
        "6f5b026bcab25f6eb79b6a54aac92c0d",
    ),
}
