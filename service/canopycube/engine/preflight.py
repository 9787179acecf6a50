"""The checks with which a run begins. They write nothing, so the service makes them at submission too."""

from functools import partial

from canopycube.cube.repository import refuse_foreign_output
from canopycube.engine.commit import extendable_version
from canopycube.engine.housekeeping import refuse_foreign_work
from canopycube.io.retry import FIRST_CONTACT_SECONDS, persist
from canopycube.job import Job
from canopycube.planning.estimates import refuse_if_too_large
from canopycube.planning.plan import Plan, make_plan


def checked_plan(job: Job, *, is_local: bool) -> Plan:
    """A remote cluster's memory is known only once it is reached."""
    persist(partial(refuse_foreign_output, job.output), FIRST_CONTACT_SECONDS)
    persist(partial(refuse_foreign_work, job.work_location, job.output), FIRST_CONTACT_SECONDS)
    plan = make_plan(job)
    if is_local:
        refuse_if_too_large(plan)
    persist(partial(extendable_version, plan))
    return plan
