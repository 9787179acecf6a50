import typer
from typer.testing import CliRunner

from canopycube.cli.app import TASKS, build_app

APP = build_app()
COMMANDS = typer.main.get_command(APP).commands


def help_at_80_columns(*command):
    """The text without its spaces, since lines may break at hyphens."""
    printed = CliRunner().invoke(APP, [*command, "--help"], terminal_width=80, prog_name="canopycube").stdout
    assert max(map(len, printed.splitlines())) <= 80
    return squeezed(printed)


def squeezed(text):
    return "".join(text.split())


def test_every_command_is_listed_once_under_a_task_with_its_whole_summary():
    assert sorted(name for names in TASKS.values() for name in names) == sorted(COMMANDS)
    printed = help_at_80_columns()
    for task, names in TASKS.items():
        entries = (name + COMMANDS[name].help.partition("\n\n")[0] for name in names)
        assert squeezed(f"{task}:{''.join(entries)}") in printed


def test_no_description_of_a_command_or_an_option_is_cut_short():
    for name, command in COMMANDS.items():
        printed = help_at_80_columns(name)
        for text in (command.help, *(parameter.help for parameter in command.params)):
            assert text and squeezed(text) in printed, f"{name}: {text}"
