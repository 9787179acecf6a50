"""The demo itself is run by the tutorial's test."""

from tests.cases import command


def test_the_demo_leaves_a_folder_of_other_things_alone(tmp_path):
    (tmp_path / "job.toml").write_text("mine")
    assert command("demo", tmp_path).returncode == 2
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("job.toml", "mine")]
