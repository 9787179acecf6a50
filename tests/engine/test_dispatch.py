"""However large a job is, the scheduler holds few of its tasks, and none waits for one that it does not need."""

import time

import pytest

from canopycube.engine import Progress
from canopycube.engine.dispatch import Effort, dispatch
from canopycube.errors import SceneError
from canopycube.io import traffic
from canopycube.work.tasks import TaskList
from tests.processes import wait_until


def test_tasks_go_out_in_a_bounded_window(client):
    tasks, held = TaskList(None), []
    for number in range(300):
        tasks.add("view", lambda _: 0, makes=[str(number)])
    dispatch(client, tasks.tasks, Progress(), effort := Effort(), lambda _: held.append(len(client.futures)))
    assert effort.tasks_run == 300
    assert 1 < max(held) < 30


def test_a_worker_finds_work_however_far_behind_a_slow_task_it_lies(client, tmp_path):
    tasks, last = TaskList(None), tmp_path / "last"
    tasks.add("fit", lambda _: wait_until(last.exists, "the last task", 60), makes=["model"])
    for number in range(1000):
        tasks.add_barrier(f"waits {number}", ["model"])
    tasks.add("view", lambda _: last.touch(), makes=["last"])
    dispatch(client, tasks.tasks, Progress(), effort := Effort())
    assert effort.tasks_run == 2


def test_only_what_builds_on_a_damaged_scene_is_left_out(client):
    def view(_, scene):
        if scene % 5 == 0:
            raise SceneError("cut short")

    tasks, made, damaged = TaskList(None), [], []
    for scene in range(20):
        for part in "ab":
            tasks.add("view", view, scene, makes=[f"{scene}{part}"], scene=str(scene))
        tasks.add_barrier(f"{scene} whole", [f"{scene}a", f"{scene}b"])
        tasks.add("composite", lambda _, scene: scene, scene, makes=[f"{scene} done"], needs=[f"{scene} whole"])
    dispatch(client, tasks.tasks, Progress(), Effort(), made.append, lambda scene, _: damaged.append(int(scene)))
    assert sorted(damaged) == [0, 5, 10, 15]
    assert sorted(filter(None, made)) == [scene for scene in range(20) if scene % 5]


def test_what_workers_fetch_is_added_up(client):
    tasks = TaskList(None)
    for number in range(20):
        tasks.add("view", lambda _: traffic.count(requests=2, bytes_read=50, seconds_waiting=0.5), makes=[str(number)])
    client.run(traffic.take)
    dispatch(client, tasks.tasks, Progress(), effort := Effort())
    assert effort.inputs == (40, 1000, pytest.approx(10))


def test_a_task_whose_result_does_not_arrive_is_run_again(client, tmp_path, monkeypatch):
    class Answer:
        def __init__(self, attempt):
            self.attempt = attempt

        def __reduce__(self):
            time.sleep(1.5 if self.attempt == 1 else 0)
            return int, (self.attempt,)

    def task(_):
        with (tmp_path / "attempts").open("ab") as attempts:
            attempts.write(b".")
            return Answer(attempts.tell())

    monkeypatch.setattr("canopycube.engine.dispatch._ANSWER_SECONDS", 1.0)
    tasks, results = TaskList(None), []
    tasks.add("publish", task, makes=["tile"])
    dispatch(client, tasks.tasks, Progress(), effort := Effort(), results.append)
    assert effort.tasks_run == 1
    assert results in ([2], [3])
