"""Writes the reference for the job file, the commands and Python from the code.

python -m tests.docs.reference
"""

import dataclasses
import inspect
import json
import re
import textwrap
from pathlib import PurePath

import typer

import canopycube
from canopycube.analysis.accessor import Canopy
from canopycube.cli.app import build_app
from canopycube.job.method import PAPER_PRESET
from canopycube.server import ServiceClient
from tests.docs.pages import DOCS, GENERATED, written_part

_KINDS = {"string": "text", "integer": "whole number", "boolean": "true or false", "object": "table"}
_BOUNDS = {"minimum": "from", "exclusiveMinimum": "over", "maximum": "up to", "multipleOf": "in steps of"}


def table(header, rows):
    lines = [" | ".join(cell.replace("|", r"\|") for cell in row) for row in (header, *rows)]
    lines.insert(1, " | ".join(["---"] * len(header)))
    return "\n".join(f"| {line} |" for line in lines)


def as_toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {as_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(int(value) if isinstance(value, float) and value.is_integer() else value)


# The job file


def job_keys():
    """Each key by its dotted name, with what it `takes`, its `default`, and whether it `is_required` in its table."""
    schema = canopycube.Job.model_json_schema()
    return dict(_keys_of(schema, schema["$defs"], ""))


def _keys_of(schema, definitions, prefix):
    for name, key in schema["properties"].items():
        forms = [form for form in key.get("anyOf", [key]) if form.get("type") != "null"]
        if inner := forms[0].get("items", forms[0]).get("$ref"):
            yield from _keys_of(definitions[inner.rpartition("/")[2]], definitions, f"{prefix}{name}.")
        else:
            takes = " or ".join(map(_takes, forms))
            is_required = name in schema.get("required", ())
            yield prefix + name, {"takes": takes, "default": key.get("default"), "is_required": is_required}


def _takes(form):
    if "enum" in form:
        return ", ".join(f"`{as_toml(choice)}`" for choice in form["enum"])
    if "prefixItems" in form:
        return f"list of {len(form['prefixItems'])}: {_takes(form['prefixItems'][0])}"
    if "items" in form:
        return f"list: {_takes(form['items'])}"
    kind = "date" if form.get("format") == "date" else _KINDS.get(form["type"], form["type"])
    bounds = [f"{words} {form[bound]:g}" for bound, words in _BOUNDS.items() if bound in form]
    return " ".join([kind, *bounds])


def job_reference():
    paper = {f"{name}.{key}": value for name, keys in PAPER_PRESET.items() for key, value in keys.items()}
    rows = []
    for name, key in job_keys().items():
        default = "" if key["default"] in (None, []) else f"`{as_toml(key['default'])}`"
        in_paper = f"`{as_toml(paper[name])}`" if name in paper else ""
        rows.append((f"`{name}`", key["takes"], "required" if key["is_required"] else default, in_paper))
    return table(("Key", "Takes", "Default", "Paper"), rows)


# Commands


def commands():
    return typer.main.get_command(build_app()).commands


def command_reference():
    parts = []
    for name, command in commands().items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        usage = " ".join(_spelled(each) if each.required else f"[{_spelled(each)}]" for each in arguments)
        rows = [(f"`{_spelled(each)}`", _option_default(each), each.help or "") for each in command.params]
        parts += [f"## {name}", command.help, f"```\ncanopycube {name} {usage}".rstrip() + "\n```"]
        parts.append(table(("Argument", "Default", "Meaning"), rows))
    return "\n\n".join(parts)


def _spelled(parameter):
    if parameter.param_type_name == "argument":
        return parameter.metavar or parameter.name.upper()
    flags = " / ".join([*parameter.opts, *parameter.secondary_opts])
    return flags if parameter.is_flag else f"{flags} {parameter.metavar or parameter.name.upper()}"


def _option_default(parameter):
    default = parameter.default
    if default is None or default is False:
        return ""
    return f"`{default.as_posix() if isinstance(default, PurePath) else default}`"


# Python


def python_reference():
    public = {name: getattr(canopycube, name) for name in canopycube.__all__}
    classes = {name: value for name, value in public.items() if inspect.isclass(value)}
    errors = {name: value for name, value in classes.items() if issubclass(value, Exception)}
    parts = ["## Functions"]
    parts += [_entry(f"canopycube.{name}", value) for name, value in public.items() if name not in classes]
    parts += ["## The accessor", inspect.getdoc(Canopy)]
    parts += [_entry(f"cube.canopy.{name}", value) for name, value in _methods(Canopy).items()]
    parts.append("## Classes")
    parts += [_class_entry(f"canopycube.{name}", value) for name, value in classes.items() if name not in errors]
    parts.append(_class_entry("canopycube.server.ServiceClient", ServiceClient))
    rows = [
        (f"`canopycube.{name}`", ", ".join(f"`{base.__name__}`" for base in error.__bases__), error.__doc__)
        for name, error in errors.items()
    ]
    return "\n\n".join([*parts, "## Errors", table(("Error", "Is a", "Meaning"), rows)])


def _methods(kind):
    public = {name: value for name, value in vars(kind).items() if inspect.isfunction(value) and name[0] != "_"}
    return dict(sorted(public.items(), key=lambda item: inspect.unwrap(item[1]).__code__.co_firstlineno))


def _entry(name, function):
    return f"### {name}\n\n```\n{_call(name, function)}\n```\n\n{_as_markdown(function.__doc__)}"


def _class_entry(name, kind):
    parts = [f"### {name}"]
    if "__init__" in vars(kind) and not dataclasses.is_dataclass(kind):
        parts.append(f"```\n{_call(name, kind.__init__)}\n```")
    parts.append(_as_markdown(kind.__doc__))
    if dataclasses.is_dataclass(kind):
        parts.append("Fields: " + ", ".join(f"`{field.name}`" for field in dataclasses.fields(kind)) + ".")
    rows = [
        (f"`{_call(method, function, wrap=False)}`", (function.__doc__ or "").partition("\n")[0])
        for method, function in _methods(kind).items()
    ]
    return "\n\n".join([*parts, table(("Method", "Does"), rows)] if rows else parts)


def _call(name, function, wrap=True):
    """A signature without `self` and without types, which the docstrings give in words."""
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    call = f"{name}{inspect.Signature(bare)}"
    return textwrap.fill(call, 88, subsequent_indent="    ") if wrap else call


def _as_markdown(docstring):
    """A numpy-style docstring, with its parameters or attributes as a table and its examples as code."""
    summary, *sections = re.split(r"\n\n(\w+)\n-+\n", inspect.cleandoc(docstring))
    parts = [summary]
    for title, text in zip(sections[::2], sections[1::2]):
        if title == "Examples":
            parts.append(f"```pycon\n{text}\n```")
            continue
        rows = []
        for item in re.split(r"\n(?=\S)", text):
            head, _, meaning = item.partition("\n")
            names, _, kind = head.partition(" : ")
            rows.append((f"`{names}`", kind, " ".join(meaning.split())))
        parts.append(table((title, "Type", "Meaning"), rows))
    return "\n\n".join(parts)


WRITERS = {"job-file.md": job_reference, "commands.md": command_reference, "python.md": python_reference}


def current_text(name):
    return f"{written_part(DOCS / 'reference' / name)}{GENERATED}\n\n{WRITERS[name]()}\n"


if __name__ == "__main__":
    for name in WRITERS:
        (DOCS / "reference" / name).write_text(current_text(name), encoding="utf-8", newline="\n")
