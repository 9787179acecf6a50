"""Opening rasters wherever they are, and telling a damaged file from a service that is down."""

from __future__ import annotations

import logging
import re
import tempfile
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.enums import MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError, RasterioIOError

from canopycube.errors import CanopyCubeError, InputError, SceneError, UnreachableError
from canopycube.io import buckets, network, transfer
from canopycube.io.confinement import permit
from canopycube.io.downloads import local_copy
from canopycube.io.ranges import RemoteFile
from canopycube.io.remote_rasters import RemoteRaster, member_extent
from canopycube.io.retry import persist
from canopycube.io.storage import is_url, without_secrets

T = TypeVar("T")

_READ_ERRORS = (RasterioError, CPLE_BaseError, OSError)
_ARCHIVE_SUFFIX = r"\.(?:tar|tar\.gz|tgz|zip)"
_IN_ARCHIVE = re.compile(rf"/vsi(?:tar|zip)/(.+?({_ARCHIVE_SUFFIX}))/(.+)", re.IGNORECASE)
# A remote file is condemned only after this many answers in a row that say so.
_STRIKES = 4
_OTHER_RASTERS = (".nc", ".nc4", ".h5", ".img", ".vrt", ".dat", ".hdr", ".bil", ".asc", ".adf", ".grd", ".png", ".jpg")
_VECTORS = (".shp", ".gpkg", ".geojson", ".kml", ".kmz")
_UNPLACED = "it is not georeferenced"
_GDAL_OPTIONS = {
    # A file beside the raster could name further files, which no fingerprint or check would cover.
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    # When GDAL reads the table of blocks on demand, it takes a table that is cut short for blocks that hold no data.
    "GTIFF_USE_DEFER_STRILE_LOADING": "NO",
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO",
    # The threads of the JPEG 2000 decoder open the file again, which they cannot do with a remote one.
    "GDAL_NUM_THREADS": "1",
}

_opening = threading.local()
# The filters of Python's warnings are shared by all threads.
_filtering = threading.Lock()


def _watch_gdal(record: logging.LogRecord) -> bool:
    """Note the warning of GDAL's that says that part of a header is lacking, and pass on none about a header."""
    message = record.getMessage()
    if "IO error during reading" in message:
        _opening.lost_a_tag = True
    # libtiff repeats its remarks whenever it comes back to a header.
    return not getattr(_opening, "is_under_way", False) and not re.search("TIFFReadDirectory|TIFFFetch", message)


logging.getLogger("rasterio._env").addFilter(_watch_gdal)
logging.getLogger("rasterio._err").addFilter(_watch_gdal)


def gdal_options() -> dict[str, str]:
    """Return the settings for `rasterio.Env` under which files are read."""
    return dict(_GDAL_OPTIONS)


def archive_member(archive: str, member: str) -> str:
    """Return the href of a file in a tar or zip archive, which is read without unpacking."""
    return f"/vsi{'zip' if archive.lower().endswith('.zip') else 'tar'}/{archive}/{member}"


def stored_file(href: str) -> str:
    """Return the location of the file that holds `href`: itself, or its archive."""
    return found[1] if (found := _IN_ARCHIVE.fullmatch(href)) else href


def refuse_unreadable(href: str, access: str) -> None:
    """Raise for an address that is not to be asked at all."""
    location = stored_file(href)
    permit(location)
    if access == transfer.UNPAID:
        raise InputError(
            f"{without_secrets(href)} is in a bucket that charges the reader; set requester_pays = true "
            'and give AWS credentials, or use source = "planetary-computer", which is free'
        )
    is_known = buckets.store_of(location) or location.startswith(("http://", "https://"))
    if not is_known and (is_url(location) or location.startswith("/vsi")):
        raise InputError(f"cannot read {without_secrets(href)}; give a path, an https:// address or {buckets.EXAMPLES}")


def open_raster(
    href: str, access: str = "", *, file: RemoteFile | None = None, is_placed: bool = True, **options: Any
) -> Any:
    """Open a GeoTIFF or JPEG 2000 file. Open and read it inside `with_retries`.

    `file` holds what was already fetched of a remote `href`. A mask need not say where it lies: `is_placed` is false.
    """
    refuse_unreadable(href, access)
    # Other formats, such as VRT, can name further files, which no fingerprint or check would cover.
    options["driver"] = "JP2OpenJPEG" if href.partition("?")[0].lower().endswith(".jp2") else "GTiff"
    open_dataset = _opener(href, file or RemoteFile(stored_file(href), access))
    with _filtering, warnings.catch_warnings(), rasterio.Env(**_GDAL_OPTIONS):
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        _opening.lost_a_tag = False
        _opening.is_under_way = True
        try:
            dataset = open_dataset(**options)
        finally:
            _opening.is_under_way = False
        if _opening.lost_a_tag or (is_placed and (not dataset.crs or dataset.transform.is_identity)):
            dataset.close()
            if file:
                file.forget()
            raise RasterioIOError("its header is cut short" if _opening.lost_a_tag else _UNPLACED)
    return dataset


def _opener(href: str, file: RemoteFile) -> Callable[..., Any]:
    """Wait for a remote file's first bytes, or download it if it cannot be read in place."""
    path = href
    if is_url(file.location):
        member = _IN_ARCHIVE.fullmatch(href)
        try:
            identity = file.identity()
            if extent := member_extent(file, member[3]) if member else (0, identity.size):
                return lambda **options: RemoteRaster(file, extent, **options)
        except transfer.NoRangesError as refusal:
            (identity,) = refusal.args
        copy = local_copy(file.location, file.access, str(identity), member[2].lower() if member else "")
        path = archive_member(copy, member[3]) if member else copy
    return lambda **options: rasterio.open(path, **options)


def with_retries(action: Callable[[], T], *, what: str, href: str, access: str = "") -> T:
    """`persist` with an action that opens and reads `href`, and look at the file after each failure.

    Raises
    ------
    SceneError
        The file is surely missing, or a complete copy of it does not decode.
    InputError
        Access is refused, with a fresh token too.
    UnreachableError
        Anything else, once patience has run out.
    """
    permit(stored_file(href))
    diagnosis = _Diagnosis(what, href, access)

    def attempt() -> T:
        try:
            return action()
        except CanopyCubeError:
            raise
        except _READ_ERRORS as error:
            raise ConnectionError(diagnosis.examine(error)) from None

    return persist(attempt, what=f"{href}, which holds {what},")


class _Diagnosis:
    """Looks at a file that could not be read, and raises once another attempt would be in vain."""

    def __init__(self, what: str, href: str, access: str) -> None:
        self.what = what
        self.href = href
        self.access = access
        self.location = stored_file(href)
        self.strikes = _STRIKES if is_url(self.location) else 1
        self.answers: list[str] = []
        self.is_sound = False

    def examine(self, failure: Exception) -> str:
        """Return what seems to be wrong, while that is still in doubt."""
        try:
            if not isinstance(failure, RasterioError | CPLE_BaseError):
                raise failure
            if self._is_settled("undecodable") and not self.is_sound:
                self._decode_whole()
            return str(failure.__cause__ or failure)
        except FileNotFoundError:
            if self._is_settled("missing"):
                raise self._missing() from None
            return "it was not found"
        except IsADirectoryError:
            raise SceneError(f"cannot read {self.what}: {self.location} is a folder") from None
        except PermissionError as error:
            network.forget_token(self.access)
            if self._is_settled("refused"):
                raise transfer.refusal(self.location, self.access, error) from None
            return "it was refused"
        except ConnectionError:
            self.answers.append("unreachable")
            raise

    def _is_settled(self, answer: str) -> bool:
        self.answers.append(answer)
        return self.answers[-self.strikes :] == [answer] * self.strikes

    def _missing(self) -> CanopyCubeError:
        if not is_url(self.location) and not Path(self.location).parent.is_dir():
            return UnreachableError(f"the folder of {self.location} is not there; every worker must see the inputs")
        return SceneError(f"cannot read {self.what}: {without_secrets(self.location)} is missing")

    def _decode_whole(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            href = self.href
            if is_url(self.location):
                copy = Path(folder, "copy" + "".join(Path(urlsplit(self.location).path).suffixes[-2:]))
                transfer.download(self.location, self.access, copy)
                href = href.replace(self.location, str(copy))
            else:
                # Reading it all shows a failing disk, or a lack of file handles, for what it is.
                for _ in transfer.chunks(self.location):
                    pass
            if fault := _decoding_fault(href):
                name = without_secrets(self.href)
                raise SceneError(f"cannot read {self.what}: {name} {_verdict(name, fault)}")
        self.is_sound = True


def _verdict(name: str, fault: str) -> str:
    """A sound file in another form needs converting, not fetching again."""
    suffix = Path(name).suffix.lower()
    if suffix in _OTHER_RASTERS:
        return "is not a GeoTIFF; save it as one, with QGIS or gdal_translate"
    if suffix in _VECTORS:
        return "holds features, not pixels; rasterize it to a GeoTIFF, with QGIS or gdal_rasterize"
    if fault == _UNPLACED:
        return f"is corrupt, or {_UNPLACED}; if a world file places it, save it again with QGIS or gdal_translate"
    return f"is corrupt or not a {'JPEG 2000 file' if suffix == '.jp2' else 'GeoTIFF'} ({fault})"


def _decoding_fault(href: str) -> str | None:
    try:
        with rasterio.Env(**_GDAL_OPTIONS):
            is_placed = not href.lower().endswith(".msk")
            with open_raster(href, is_placed=is_placed) as dataset:
                _decode(dataset)
                levels = range(len(dataset.overviews(1)) if dataset.driver == "GTiff" else 0)
            for level in levels:
                with open_raster(href, is_placed=is_placed, overview_level=level) as dataset:
                    _decode(dataset)
    except _READ_ERRORS as error:
        fault = str(error.__cause__ or error).replace(f"'{href}' ", "").rstrip(".")
        return None if re.search("memory|allocate|too many open", fault, re.IGNORECASE) else fault
    return None


def _decode(dataset: Any) -> None:
    for _, window in dataset.block_windows():
        dataset.read(window=window)
        if has_mask(dataset):
            dataset.read_masks(1, window=window)


def has_mask(dataset: Any) -> bool:
    """Whether a file marks pixels as missing by a mask or an alpha band of its own."""
    return MaskFlags.per_dataset in dataset.mask_flag_enums[0]
