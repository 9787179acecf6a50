"""However large a job is, the scheduler holds few of its tasks, and few run ahead of a slow one."""

import time

from canopycube.engine import Progress
from canopycube.engine.dispatch import dispatch
from canopycube.work.tasks import TaskList


def test_tasks_go_out_in_a_bounded_window(client):
    tasks, held = TaskList(None), []
    for number in range(300):
        tasks.add("view", lambda _: 0, makes=[str(number)])
    finished, _ = dispatch(client, tasks.tasks, Progress(), lambda _: held.append(len(client.futures)))
    assert finished == 300
    assert 1 < max(held) < 30


def test_work_does_not_pile_up_behind_a_slow_task(client):
    """Staging is quick and compositing waits for it, so without this a basin's pixels would all be staged first."""
    tasks, results = TaskList(None), []
    tasks.add("fit", lambda _: time.sleep(3), makes=["model"])
    for number in range(300):
        tasks.add("view", lambda _: 0, makes=[f"staged {number}"])
        tasks.add("composite", lambda _: 1, makes=[f"done {number}"], needs=["model", f"staged {number}"])
    dispatch(client, tasks.tasks, Progress(), results.append)
    assert results.index(None) < 120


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
    assert dispatch(client, tasks.tasks, Progress(), results.append)[0] == 1
    assert results in ([2], [3])
