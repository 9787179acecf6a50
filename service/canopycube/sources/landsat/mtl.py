"""Landsat's metadata file, as text, JSON or XML, of any collection."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any
from xml.etree import ElementTree

from canopycube.errors import SceneError
from canopycube.io.text import decode

_Entry = tuple[str, str, str]  # group, key, value


class Metadata:
    """Values by key. A Level-2 file repeats keys for its Level-1 parent, so the Level-2 groups are kept apart."""

    def __init__(self, values: Mapping[str, Any] | None = None, level2: Mapping[str, Any] | None = None) -> None:
        self.values, self.level2 = values or {}, level2 or {}

    def number(self, key: str, level2: bool = False) -> float | None:
        text = (self.level2 if level2 else self.values).get(key)
        try:
            value = None if text in (None, "NULL") else float(text)
        except (TypeError, ValueError):
            value = math.nan
        if value is not None and not math.isfinite(value):
            raise SceneError(f"its metadata gives {text!r} for {key}, which is not a number")
        return value

    def pair(self, first: str, second: str, level2: bool = False) -> tuple[float, float] | None:
        one, other = self.number(first, level2), self.number(second, level2)
        return None if one is None or other is None else (one, other)


def parse_mtl(content: bytes, name: str) -> Metadata:
    """Parse an MTL file. Raises SceneError for one that is corrupt or cut short."""
    values: dict[str, str] = {}
    level2: dict[str, str] = {}
    try:
        text = decode(content, name).strip()
        for group, key, value in {"{": _json_entries, "<": _xml_entries}.get(text[:1], _text_entries)(text):
            (level2 if group.upper().startswith("LEVEL2") else values).setdefault(key.upper(), value)
    except (ValueError, AttributeError, ElementTree.ParseError) as error:
        raise SceneError(f"{name} is corrupt ({error})") from None
    return Metadata(values, level2)


def _text_entries(text: str) -> Iterator[_Entry]:
    groups: list[str] = []
    for line in text.split("\n"):
        key, _, value = (part.strip() for part in line.partition("="))
        if key == "GROUP":
            groups.append(value)
        elif key == "END_GROUP" and groups:
            groups.pop()
            if not groups:
                return
        elif value and groups:
            yield groups[-1], key, value.strip('"')
    raise ValueError("it is cut short, or is not an MTL file")


def _json_entries(text: str) -> Iterator[_Entry]:
    for root in json.loads(text).values():
        yield from ((group, key, value) for group, entries in root.items() for key, value in entries.items())


def _xml_entries(text: str) -> Iterator[_Entry]:
    if "<!DOCTYPE" in text:
        raise ValueError("an MTL file has no DOCTYPE")
    return ((group.tag, entry.tag, entry.text or "") for group in ElementTree.fromstring(text) for entry in group)
