"""What GDAL and QGIS save beside a raster to mark its missing pixels.

GDAL is not let near these files, since they can name further ones.
"""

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
