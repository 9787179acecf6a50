"""Outside data as plain values: satellite products, catalogues and reference layers."""

from canopycube.sources.listing import find_scenes, list_scenes, scenes
from canopycube.sources.scene import Listing, Scene

__all__ = ["Listing", "Scene", "find_scenes", "list_scenes", "scenes"]
