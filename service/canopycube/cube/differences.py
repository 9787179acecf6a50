"""What changed from one version of a cube to another, told from their records without reading a pixel."""

from collections.abc import Iterator
from typing import Any

from canopycube.cube.versions import VersionChoice, read_record

Record = dict[str, Any]


def compare_versions(location: str, before: VersionChoice, after: VersionChoice) -> dict[str, Any]:
    """Return the differences between two versions.

    Returns
    -------
    dict
        `settings`, `software` and `references` list each `key` that differs, with its value `before` and `after`.
        `method_changed` tells whether other code decided the values.
        `scenes` has the ids that were `added`, `removed`, `replaced` under the same name, and newly `skipped`.
        `hectares` lists every class of every epoch and period, with its `difference`. None stands for absent.
    """
    old, new = read_record(location, before), read_record(location, after)
    shared_epochs = set(old["epochs"]) & set(new["epochs"])
    return {
        "before": old["version"],
        "after": new["version"],
        "settings": _differing(_settings(old), _settings(new)),
        "software": _differing(_software(old), _software(new)),
        "method_changed": old.get("algorithm") != new.get("algorithm"),
        "references": _differing(_references(old, shared_epochs), _references(new, shared_epochs)),
        "scenes": _scenes(old, new),
        "hectares": list(_hectares(old, new)),
    }


def _settings(record: Record) -> Record:
    """The job with its epochs by name, as in --set, and its outline, which tells of an edited region file."""
    epochs = {epoch["name"]: f"{epoch['start']} to {epoch['end']}" for epoch in record["job"]["epochs"]}
    return record["job"] | {"epochs": epochs, "outline": record["outline"]}


def _software(record: Record) -> Record:
    return {key: record.get(key) for key in ("software", "algorithm", "libraries")}


def _references(record: Record, epochs: set[str]) -> Record:
    return {epoch: used for epoch, used in record.get("references", {}).items() if epoch in epochs}


def _differing(old: Record, new: Record) -> list[dict[str, Any]]:
    before, after = dict(_flattened(old)), dict(_flattened(new))
    keys = (key for key in before | after if before.get(key) != after.get(key))
    return [{"key": key, "before": before.get(key), "after": after.get(key)} for key in keys]


def _flattened(table: Record, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _scenes(old: Record, new: Record) -> dict[str, list[str]]:
    before, after = ({scene["id"]: scene["fingerprint"] for scene in r.get("scenes", ())} for r in (old, new))
    skipped_before, skipped = ({scene["id"] for scene in record.get("skipped_scenes", ())} for record in (old, new))
    return {
        "added": sorted(after.keys() - before.keys()),
        "removed": sorted(before.keys() - after.keys()),
        "replaced": sorted(name for name in before.keys() & after.keys() if before[name] != after[name]),
        "skipped": sorted(skipped - skipped_before),
    }


def _hectares(old: Record, new: Record) -> Iterator[dict[str, Any]]:
    for kind in ("epochs", "periods"):
        before, after = (record["hectares"].get(kind, {}) for record in (old, new))
        for name, classes in sorted((before | after).items()):
            for label in sorted(classes):
                one, other = before.get(name, {}).get(label), after.get(name, {}).get(label)
                difference = None if one is None or other is None else round(other - one, 2)
                areas = {"before": one, "after": other, "difference": difference}
                yield {"kind": kind.removesuffix("s"), "name": name, "class": label} | areas
