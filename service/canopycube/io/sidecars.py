"""What GDAL and QGIS save beside a raster to mark its missing pixels.

GDAL is not let near these files, since they can name further ones.
"""

import hashlib
import re
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

from canopycube.errors import SceneError
from canopycube.io.storage import without_secrets

NO_DATA_SUFFIX = ".aux.xml"
MASK_SUFFIX = ".msk"
# Histograms and attribute tables are kept in the same file.
MOST_XML_BYTES = 16 * 2**20


def no_data_values(content: bytes, name: str) -> dict[int, float]:
    """Return the no-data value of each band that has one in an .aux.xml file.

    >>> no_data_values(b'<PAMDataset><PAMRasterBand band="2"><NoDataValue>-9.999E+03</NoDataValue>'
    ...                b'</PAMRasterBand></PAMDataset>', "scene.tif.aux.xml")
    {2: -9999.0}
    """
    if b"NoDataValue" not in content.replace(b"\0", b""):
        return {}
    try:
        bands = ElementTree.fromstring(content).iter("PAMRasterBand")
        texts = {int(band.get("band", 1)): band.findtext("NoDataValue") for band in bands}
        return {index: float(text) for index, text in texts.items() if text}
    except (ElementTree.ParseError, ValueError) as error:
        raise SceneError(
            f"{without_secrets(name)} sets a no-data value but is corrupt ({error}); mend or delete it"
        ) from None


def stamp(path: str) -> str:
    """Return what the files beside a local raster say, for its fingerprint; nothing if they say nothing.

    Merely looking at a raster makes QGIS save statistics there, and that must not count as a change.
    """
    parts = []
    with suppress(OSError), Path(path + NO_DATA_SUFFIX).open("rb") as file:
        parts += re.findall(
            r"<NoDataValue[^>]*>([^<]*)", file.read(MOST_XML_BYTES).replace(b"\0", b"").decode("latin-1")
        )
    with suppress(OSError):
        status = Path(path + MASK_SUFFIX).stat()
        parts += [str(status.st_size), str(status.st_mtime_ns)]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16] if parts else ""
