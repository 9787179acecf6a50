"""The manual against the code. `make docs` checks the links inside it."""

import re
import shlex
import tomllib

import pytest

from canopycube.cube.degradation import degradation_variables
from canopycube.cube.schema import CHANGE_VARIABLES, EPOCH_VARIABLES, LAST_SEEN
from tests.docs import reference
from tests.docs.pages import DOCS, PAGES, ROOT, code_blocks, tables, written_part


@pytest.mark.parametrize("name", reference.WRITERS)
def test_the_reference_is_that_of_the_code(name):
    written = (DOCS / "reference" / name).read_text(encoding="utf-8")
    assert written == reference.current_text(name), "run: python -m tests.docs.reference"


def test_every_job_key_is_explained_on_some_page():
    text = "\n".join(map(written_part, PAGES))
    names = {key: key.rpartition(".")[2] for key in reference.job_keys()}
    assert [key for key, name in names.items() if not re.search(rf"[`.]{name}`|\b{name} = ", text)] == []


def stated_defaults():
    """Each key and value in a table with a Default column. A header such as `[segments]` key gives the keys' table."""
    for page in PAGES:
        for header, *rows in tables(page):
            if header[1:2] == ["Default"]:
                table = re.search(r"\[(\w+)\]", header[0])
                for keys, default, *_ in rows:
                    for key in re.findall(r"`([\w.]+)`", keys):
                        yield page, f"{table[1]}.{key}" if table else key, default


def test_the_defaults_that_guides_state_are_the_code_s():
    keys = reference.job_keys()
    checked = 0
    for page, key, stated in stated_defaults():
        default = keys.get(key, {}).get("default")
        if default not in (None, []) and not key.startswith("degradation."):
            plain = re.sub(r"(?<=\d),(?=\d{3})", "", stated)
            assert re.search(rf"(?<![\w.]){re.escape(reference.as_toml(default))}(?![\w.])", plain), (page.name, key)
            checked += 1
    assert checked > 40


def test_commands_in_examples_exist_with_their_options():
    commands = reference.commands()
    blocks = [text for page in PAGES for _, text in code_blocks(page)]
    lines = [line for text in blocks for line in re.findall(r"^(?:\$ )?canopycube (.*?)\\?$", text, re.MULTILINE)]
    assert len(lines) > 30
    for line in lines:
        name, *words = shlex.split(line, comments=True)
        flags = {flag for each in commands[name].params for flag in (*each.opts, *each.secondary_opts)}
        assert {word for word in words if word.startswith("--")} <= flags, line


def test_keys_in_examples_of_jobs_exist():
    def dotted(table, prefix=""):
        for name, value in table.items():
            inner = value[0] if isinstance(value, list) and value and isinstance(value[0], dict) else value
            is_table = isinstance(inner, dict) and prefix + name not in keys
            yield from dotted(inner, f"{prefix}{name}.") if is_table else [prefix + name]

    keys = reference.job_keys()
    examples = [text for page in PAGES for language, text in code_blocks(page) if language == "toml"]
    used = {key for text in examples for key in dotted(tomllib.loads(text))}
    assert "landsat.source" in used and used <= keys.keys()


def test_every_variable_of_the_cube_has_a_row():
    pages = DOCS / "reference/cube-format.md", DOCS / "guides/degradation.md"
    described = " ".join(row[0] for page in pages for table in tables(page) for row in table)
    variables = *EPOCH_VARIABLES, LAST_SEEN, *CHANGE_VARIABLES, *degradation_variables(has_periods=True)
    assert [variable.name for variable in variables if f"`{variable.name}`" not in described] == []


def test_the_readme_s_links_lead_somewhere():
    links = re.findall(r"\]\((?!https?:)([^)#]+)#?([^)]*)\)", written_part(ROOT / "README.md"))
    assert links
    for file, anchor in links:
        assert (ROOT / file).exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", written_part(ROOT / file), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], anchor


def test_the_diagram_of_packages_is_that_of_the_import_contract():
    contract = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"][0]
    diagram = code_blocks(DOCS / "development.md")[0][1]
    drawn = re.findall(r"^│ (\w+(?: \| \w+)?) ", diagram, re.MULTILINE)
    assert drawn[: len(contract["layers"])] == contract["layers"]
