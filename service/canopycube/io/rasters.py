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
from rasterio.errors import NotGeoreferencedWarning, RasterioError, RasterioIOError

from canopycube.errors import CanopyCubeError, InputError, SceneError, UnreachableError
from canopycube.io import network, transfer
from canopycube.io.buckets import S3
from canopycube.io.confinement import permit
from canopycube.io.retry import persist
from canopycube.io.storage import is_url, without_secrets

T = TypeVar("T")

_READ_ERRORS = (RasterioError, CPLE_BaseError, OSError)
_IN_ARCHIVE = re.compile(r"/vsitar/(.+?\.(?:tar|tar\.gz|tgz))/(.+)", re.IGNORECASE)
# A remote file is condemned only after this many answers in a row that say so.
_STRIKES = 3
_GDAL_OPTIONS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_HTTP_CONNECTTIMEOUT": "20",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
    "GDAL_HTTP_LOW_SPEED_TIME": str(network.TIMEOUT_SECONDS),
    "GDAL_HTTP_MERGE_CONSECUTIVE_RANGES": "YES",
    "GDAL_INGESTED_BYTES_AT_OPEN": "32768",
    # GDAL would otherwise remember a failed request as the state of the file, and fail every retry.
    "CPL_VSIL_CURL_NON_CACHED": "/vsicurl/:/vsis3/",
    # When GDAL fetches the table of blocks on demand, it takes a failed request for blocks that hold no data.
    "GTIFF_USE_DEFER_STRILE_LOADING": "NO",
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO",
}


_opening = threading.local()


def _watch_gdal(record: logging.LogRecord) -> bool:
    """Take tokens out of GDAL's warnings, and note the one that says that part of a header did not arrive."""
    record.msg, record.args = without_secrets(record.getMessage()), ()
    if "IO error during reading" in record.msg:
        _opening.lost_a_tag = True
    return True


logging.getLogger("rasterio._env").addFilter(_watch_gdal)
logging.getLogger("rasterio._err").addFilter(_watch_gdal)


def gdal_options(access: str = "") -> dict[str, str]:
    """Return the settings for `rasterio.Env` under which files of this access are read."""
    return _GDAL_OPTIONS | S3().gdal_options(access)


def archive_member(archive: str, member: str) -> str:
    """Return the href of a file in a tar archive, which is read in place."""
    return f"/vsitar/{archive}/{member}"


def stored_file(href: str) -> str:
    """Return the location of the file that holds `href`: itself, or its archive."""
    return found[1] if (found := _IN_ARCHIVE.fullmatch(href)) else href


def open_raster(href: str, access: str = "") -> Any:
    """Open a GeoTIFF for reading, signing its address if need be. Read it inside `with_retries`."""
    if access == transfer.UNPAID:
        raise InputError(
            f"{without_secrets(href)} is in a bucket that charges the reader; set landsat.requester_pays = true "
            'and give AWS credentials, or use landsat.source = "planetary-computer", which is free'
        )
    with rasterio.Env(**gdal_options(access)), warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        _opening.lost_a_tag = False
        # Other formats, such as VRT, can name further files, which no fingerprint or check would cover.
        dataset = rasterio.open(_gdal_path(href, access), driver="GTiff")
        if _opening.lost_a_tag or not dataset.crs or dataset.transform.is_identity:
            dataset.close()
            raise RasterioIOError("its header is cut short" if _opening.lost_a_tag else "it is not georeferenced")
    return dataset


def _gdal_path(href: str, access: str) -> str:
    if found := _IN_ARCHIVE.fullmatch(href):
        return archive_member(_gdal_path(found[1], access), found[2])
    if href.startswith("s3://"):
        return f"/vsis3/{href.removeprefix('s3://')}"
    if href.startswith(("http://", "https://")):
        return f"/vsicurl/{network.signed(href, access)}"
    if is_url(href) or href.startswith("/vsi"):
        raise InputError(f"cannot read {without_secrets(href)}; give a path, or an s3:// or https:// address")
    return href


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
            fault = without_secrets(str(error.__cause__ or error))
        diagnosis.examine()
        raise ConnectionError(diagnosis.trouble or fault)

    return persist(attempt, what=f"{href}, which holds {what},")


class _Diagnosis:
    """Looks at a file that GDAL failed to read, and raises once another attempt would be in vain."""

    def __init__(self, what: str, href: str, access: str) -> None:
        self.what, self.href, self.access, self.location = what, href, access, stored_file(href)
        self.strikes = _STRIKES if is_url(self.location) else 1
        self.answers: list[str] = []
        self.is_sound = False
        self.trouble = ""

    def examine(self) -> None:
        self.trouble = ""
        try:
            transfer.probe(self.location, self.access)
            if self._is_settled("present") and not self.is_sound:
                self._decode_whole()
        except FileNotFoundError:
            if self._is_settled("missing"):
                raise self._missing() from None
        except PermissionError as error:
            network.forget_token(self.access)
            if self._is_settled("refused"):
                raise transfer.refusal(self.location, self.access, error) from None
        except ConnectionError as error:
            self.answers.append("unreachable")
            self.trouble = without_secrets(str(error))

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
                raise SceneError(f"cannot read {self.what}: {name} is corrupt or not a GeoTIFF ({fault})")
        self.is_sound = True


def _decoding_fault(href: str) -> str | None:
    try:
        with rasterio.Env(**gdal_options()), open_raster(href) as dataset:
            for _, window in dataset.block_windows():
                dataset.read(window=window)
    except _READ_ERRORS as error:
        fault = str(error.__cause__ or error).replace(f"'{href}' ", "").rstrip(".")
        return None if re.search("memory|allocate|too many open", fault, re.IGNORECASE) else fault
    return None
