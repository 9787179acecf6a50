"""Editing one attribute of a feature in GeoJSON, KML or a shapefile's table."""

import json
import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple
from xml.dom import minidom
from xml.dom.minidom import Document, Element

from canopycube.io.editing.editable import Editable, numbered
from canopycube.io.editing.markup import add, children, descendants

_GAP = re.compile(r"[\s,:\ufeff\x1e\0\x1a]*")
# A dBASE file: a header and a descriptor for each field, then records that each start with a byte for deletion.
_DESCRIPTOR, _TYPE_AT, _WIDTH_AT = 32, 11, 16
_COUNT, _HEADER_SIZE, _RECORD_SIZE = slice(4, 8), slice(8, 10), slice(10, 12)
_END_OF_FIELDS, _DELETED = 0x0D, ord("*")


class _Value(NamedTuple):
    """A JSON value, and where it is written."""

    value: Any
    start: int
    end: int


def geojson_table(text: str, encode: Callable[[str], bytes]) -> Editable:
    """Only the value's own text is replaced, so numbers keep their digits and the file its layout."""
    features = [feature for document in _values(text, 0) for feature in _features(text, document)]
    header = list(dict.fromkeys(name for feature in features for name in _properties(feature.value)))

    def with_cell(line: int, column: int, value: str) -> bytes:
        properties = _members(text, features[line])["properties"]
        if old := _members(text, properties).get(header[column]):
            return encode(text[: old.start] + json.dumps(value) + text[old.end :])
        inside = properties.start + 1
        return encode(f"{text[:inside]}{json.dumps(header[column])}: {json.dumps(value)}, {text[inside:]}")

    return Editable(numbered(header, len(features)), with_cell)


def _properties(feature: dict[str, Any]) -> list[str]:
    return ["id"] * ("id" in feature) + list(feature.get("properties") or {})


def _values(text: str, at: int) -> Iterator[_Value]:
    """The values from `at` to the end of their list, object or file. An object's names are values too."""
    decoder = json.JSONDecoder()
    while (start := _GAP.match(text, at).end()) < len(text) and text[start] not in "]}":  # type: ignore[union-attr]
        value, at = decoder.raw_decode(text, start)
        yield _Value(value, start, at)


def _members(text: str, mapping: _Value) -> dict[str, _Value]:
    parts = list(_values(text, mapping.start + 1))
    return {name.value: value for name, value in zip(parts[::2], parts[1::2])}


def _features(text: str, item: _Value) -> Iterator[_Value]:
    if isinstance(item.value, list):
        for member in _values(text, item.start + 1):
            yield from _features(text, member)
    elif "features" in item.value:
        yield from _features(text, _members(text, item)["features"])
    else:
        yield item


def kml_table(content: bytes) -> Editable:
    document = minidom.parseString(content)
    marks = descendants(document, "Placemark")
    fields = (field for kind in ("SimpleField", "SimpleData", "Data") for field in descendants(document, kind))
    header = list(dict.fromkeys(field.getAttribute("name") for field in fields))
    return Editable(numbered(header, len(marks)), partial(_with_kml_value, document, marks, header))


def _with_kml_value(
    document: Document, marks: list[Element], header: list[str], line: int, column: int, value: str
) -> bytes:
    (data,) = children(marks[line], "ExtendedData")
    holder = next(iter(children(data, "SchemaData")), data)
    old = next((field for field in children(holder) if field.getAttribute("name") == header[column]), None)
    if holder is data:
        field = add(holder, "Data", before=old)
        add(field, "value", value)
    else:
        field = add(holder, "SimpleData", value, before=old)
    field.setAttribute("name", header[column])
    if old:
        holder.removeChild(old)
    return document.toxml("UTF-8")


def dbase_table(content: bytes) -> Editable:
    first, size, count = (int.from_bytes(content[part], "little") for part in (_HEADER_SIZE, _RECORD_SIZE, _COUNT))
    fields = range(_DESCRIPTOR, first, _DESCRIPTOR)
    fields = fields[: next(at for at, start in enumerate(fields) if content[start] == _END_OF_FIELDS)]
    header = [content[start : start + _TYPE_AT].partition(b"\0")[0].decode("latin-1") for start in fields]
    edges = list(accumulate((content[start + _WIDTH_AT] for start in fields), initial=1))
    records = [content[start : start + size] for start in range(first, first + count * size, size)]
    kept = [at for at, record in enumerate(records) if record[0] != _DELETED]

    def with_cell(line: int, column: int, value: str) -> bytes:
        """A field that is too narrow is widened. A GIS may have taken an empty one for numbers, so it is made text."""
        start, end = edges[column : column + 2]
        width = max(end - start, len(value))
        cells = [record[start:end] for record in records]
        if content[fields[column] + _TYPE_AT] != ord("C"):
            cells = [cell.strip(b"* ") for cell in cells]
        cells[kept[line]] = value.encode("ascii")
        head = bytearray(content[:first])
        head[_RECORD_SIZE] = (size + width - (end - start)).to_bytes(2, "little")
        head[fields[column] + _TYPE_AT] = ord("C")
        head[fields[column] + _WIDTH_AT : fields[column] + _WIDTH_AT + 2] = width, 0
        body = b"".join(record[:start] + cell.ljust(width) + record[end:] for record, cell in zip(records, cells))
        return bytes(head) + body + content[first + count * size :]

    return Editable(numbered(header, len(kept)), with_cell)
