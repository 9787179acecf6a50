import pytest

import canopycube
from canopycube.cube.schema import percent
from canopycube.cube.versions import list_versions
from canopycube.pipelines.optical.pipeline import OpticalPipeline
from tests.engine.small import write_small


def test_a_layer_that_no_step_wrote_is_not_published_as_empty(tmp_path, client, monkeypatch):
    declared = OpticalPipeline.variables.fget
    forgotten = percent("forgotten", "epoch", "a layer without a step")
    monkeypatch.setattr(OpticalPipeline, "variables", property(lambda self: (*declared(self), forgotten)))
    with pytest.raises(canopycube.CanopyCubeError, match="No step wrote the layer forgotten"):
        canopycube.run(write_small(tmp_path), client)
    assert not list_versions(str(tmp_path / "cube"))
