"""What keys and seeds take from a scene."""

from typing import Any

from canopycube.sources import Scene


def scene_identity(scene: Scene) -> list[Any]:
    """Everything about a scene that decides its values, without the location of its files."""
    layers = {**scene.bands, "thermal": scene.thermal, "qa": scene.qa}
    conversions = {
        name: (layer.index, layer.scale, layer.offset, layer.fill) for name, layer in layers.items() if layer
    }
    acquired = scene.acquisition, scene.overpass, repr(scene.instrument), scene.sun_azimuth, scene.sun_elevation
    return [scene.id, scene.fingerprint, acquired, conversions, scene.planck, scene.qa_layout]
