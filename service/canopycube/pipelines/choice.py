"""Which pipeline a job runs."""

from collections.abc import Mapping
from typing import Any

from canopycube.pipelines.modis.pipeline import ModisPipeline
from canopycube.pipelines.optical.pipeline import OpticalPipeline
from canopycube.pipelines.pipeline import Pipeline
from canopycube.planning.plan import Plan


def pipeline_for(plan: Plan, earlier: Mapping[str, Any]) -> Pipeline:
    """`earlier` holds the inputs that the cube's last version recorded."""
    return OpticalPipeline(plan, earlier) if plan.job.imagery else ModisPipeline(plan, earlier)
