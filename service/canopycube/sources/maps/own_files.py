"""A reference among the user's own files: which product they are, and which file and band holds each year."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace

from canopycube.errors import InputError
from canopycube.job.inputs import ReferenceSettings
from canopycube.sources.maps import layers, legends
from canopycube.sources.maps.layers import Tile
from canopycube.sources.maps.legends import Legend, Product, mentions

_GFC_RELEASE = re.compile(r"GFC[-_]?(20\d\d)", re.IGNORECASE)


@dataclass
class Maps:
    """The maps that a source holds. Only Global Forest Change has `loss_tiles` and `mask_tiles`."""

    legend: Legend
    tiles: list[Tile] = field(default_factory=list)
    loss_tiles: list[Tile] = field(default_factory=list)
    mask_tiles: list[Tile] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def sort_out(files: list[Tile], settings: ReferenceSettings, last_year: int) -> Maps:
    """Pick the bands that hold the map. `last_year` is that of the job's last epoch."""
    bands = {file: bands_of(file) for file in files}
    product = _one_product(bands, is_described=bool(settings.legend or settings.forest_values))
    maps = Maps(legends.BY_SETTING[settings.legend] if settings.legend else product.legend)
    for own in bands.values():
        maps.tiles += _map_bands(own, product, settings, maps.warnings)
    if not maps.tiles:
        raise InputError(
            f"reference.source: {files[0].name} is a layer of {product.legend.title}, but not its map of cover; "
            f"give {'treecover2000, or a folder that has it too' if product.legend is legends.GFC else 'that layer'}"
        )
    if settings.forest_values and not settings.legend:
        # Maps that users derive from a product often keep its name, and not its legend.
        maps.legend = legends.PERCENT if maps.legend.forest else maps.legend
    if maps.legend is legends.GFC:
        _add_gfc_layers(maps, [band for own in bands.values() for band in own], last_year)
    elif maps.legend is legends.PRODES:
        maps.tiles = _prodes_years(maps.tiles)
    return maps


def named(bands: list[Tile], layer: str) -> list[Tile]:
    """Return the bands of a layer: by their own names, or else by those of their files."""
    by_file = [band for band in bands if mentions(band.name, layer) and not mentions(band.name, "treecover")]
    return [band for band in bands if mentions(band.band_name, layer)] or by_file


def gfc_last_year(tile: Tile) -> int | None:
    """Return the last year of a release, as in Hansen_GFC-2023-v1.11_lossyear_00N_070W.tif."""
    return int(found[1]) if (found := _GFC_RELEASE.search(tile.name)) else None


def prodes_last_year(tile: Tile) -> int | None:
    """Return the last year of a PRODES file, as in PDigital2000_2023_AMZ_raster.tif."""
    return max(layers.years_in(tile.name), default=None)


def bands_of(file: Tile) -> list[Tile]:
    """Return each band of a file."""
    if layers.is_hdf(file.href):
        return [file]
    header = layers.tile_header(file)
    names = header.names or ("",) * header.count
    # The legend decides what 0 means, since many tools tag it as no data unasked.
    return [replace(file, band=band, band_name=name, keeps_zero=True) for band, name in enumerate(names, 1)]


def _one_product(bands: dict[Tile, list[Tile]], is_described: bool) -> Product:
    examples = {legends.recognise([file.name, *(band.band_name for band in own)]): file for file, own in bands.items()}
    if len(examples) > 1:
        if is_described or {product.legend for product in examples} == {legends.MOD44B, legends.PERCENT}:
            return legends.UNKNOWN
        one, other = (f"{file.name} ({product.legend.title})" for product, file in list(examples.items())[:2])
        raise InputError(f"reference.source holds two kinds of map, {one} and {other}; keep one kind in the folder")
    return next(iter(examples))


def _map_bands(bands: list[Tile], product: Product, settings: ReferenceSettings, warnings: list[str]) -> list[Tile]:
    """Return the bands of one file that hold the map, each with its year."""
    first = bands[0]
    listed = ", ".join(band.band_name or str(band.band) for band in bands[:8]) + ", …" * (len(bands) > 8)
    if settings.band is not None:
        wanted = str(settings.band).casefold()
        chosen = [band for band in bands if wanted in (str(band.band), band.band_name.casefold())]
        if not chosen:
            raise InputError(f"reference.band is {settings.band!r}, but {first.name} has {listed}; choose one of them")
        return [_dated(chosen[0])]
    if len(bands) == 1:
        return [] if product.is_other_layer(f"{first.name} {first.band_name}") else [_dated(first)]
    candidates = [band for band in bands if not product.is_other_layer(band.band_name)]
    candidates = [band for band in candidates if mentions(band.band_name, product.layer)] or candidates
    yearly = [_dated(band) for band in candidates if layers.year_in(band.band_name)]
    if yearly and len({band.year for band in yearly}) == len(yearly):
        return yearly
    if len(candidates) > 1:
        trouble = f"{first.name} has {len(bands)} bands ({listed}), and their names do not say which is the map"
        if settings.year and settings.year != first.year:
            raise InputError(f"reference.year is {settings.year}, but {trouble} of that year; set reference.band")
        if product.legend is legends.MAPBIOMAS:
            raise InputError(f"reference.source {trouble}; set reference.band, as MapBiomas has one for each year")
        warnings.append(f"{trouble}. Band {candidates[0].band} is read; set reference.band to choose.")
    return candidates[:1]


def _dated(band: Tile) -> Tile:
    return replace(band, year=layers.year_in(band.band_name) or band.year)


def _add_gfc_layers(maps: Maps, bands: list[Tile], last_year: int) -> None:
    """The cover is of 2000, whatever the release. With `lossyear` it gives every later year too."""
    # Where releases overlap the first wins, and later names are newer.
    maps.loss_tiles, maps.mask_tiles = (named(bands, layer)[::-1] for layer in ("lossyear", "datamask"))
    releases = list(filter(None, map(gfc_last_year, maps.loss_tiles)))
    last = max(releases, default=last_year) if maps.loss_tiles else legends.GFC_FIRST_YEAR
    years = range(legends.GFC_FIRST_YEAR, max(last, legends.GFC_FIRST_YEAR) + 1)
    maps.tiles = [replace(tile, year=year) for tile in maps.tiles for year in years]


def _prodes_years(tiles: list[Tile]) -> list[Tile]:
    """A PRODES map dates its clearings, so it gives every year up to its own. The newest release serves them all."""
    last = max(prodes_last_year(tile) or 0 for tile in tiles)
    if last < legends.PRODES_FIRST_YEAR:
        return tiles
    newest = [tile for tile in tiles if prodes_last_year(tile) in (last, None)]
    return [replace(tile, year=year) for tile in newest for year in range(legends.PRODES_FIRST_YEAR, last + 1)]
