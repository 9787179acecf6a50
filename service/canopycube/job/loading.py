"""Job files: reading them, overriding their keys, and saying what is wrong with them."""

from __future__ import annotations

import copy
import difflib
import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ValidationError

from canopycube.errors import InputError
from canopycube.io.storage import folder_of, resolve, without_secrets
from canopycube.io.text import normal_key, read_text
from canopycube.job.settings import Job

MAX_JOB_BYTES = 2**20
_REGION_FORMS = "write [west, south, east, north] in degrees, or the path of a vector file"
_QUOTED_OR_SPACE = re.compile(r"""("(?:\\.|[^"\\\n])*"|'[^'\n]*')|\xa0""")
_TOML_HINTS = (
    (r"[“”‘’]", 'use straight quotation marks (")'),
    (r'"[^"]*\\', "write paths with / or in single quotation marks"),
    (r"=\s*\d+[-/.]\w+[-/.]\d+", "write dates as year-month-day, as in 2019-07-27"),
    (r"=\s*-?\d+,\d", "write numbers with a decimal point"),
    (r"=\s*[^\s\d\"'\[{+-]", "put text in quotation marks, and write true and false in lower case"),
    (r"", "a job file is TOML, with one key = value on each line"),
)


def load_job(path: str | os.PathLike[str], overrides: Sequence[str] = ()) -> Job:
    """Read a job file.

    Parameters
    ----------
    path : path or URL
        Relative paths in the file start at its folder.
    overrides : sequence of str
        Each is ``KEY=VALUE``, as in ``compute.tile=512``. Relative paths in them start at the working folder.
    """
    location = resolve(path)
    return parse_job_text(read_text(location, MAX_JOB_BYTES), folder_of(location), overrides)


def parse_job_text(text: str, base: str, overrides: Sequence[str] = (), overrides_base: str = ".") -> Job:
    """Make a job from TOML text whose relative paths start at `base`, and those of overrides at `overrides_base`."""
    data = _tidied(_parse_toml(text), Job, ())
    keys = [_override(data, override) for override in overrides]
    data = _tidied(data, Job, ())
    job = parse_job(data, base)
    if not keys:
        return job
    # A value is a path if it depends on the folder that it starts from.
    from_here = parse_job(data, overrides_base)
    for key in keys:
        _take_paths(data, key, _value_at(job, key), _value_at(from_here, key))
    return parse_job(data, base)


def parse_job(data: Mapping[str, Any], base: str) -> Job:
    """Make a job from plain data whose relative paths start at `base`."""
    if not isinstance(data, Mapping):
        raise InputError("a job is a table of keys such as region, landsat and epochs")
    try:
        return Job.model_validate(_tidied(data, Job, ()), context={"base": base})
    except ValidationError as error:
        problems = error.errors()
        # A [yearly] table that fails also leaves the job without epochs, which is not a second fault.
        if any(problem["loc"][:1] == ("yearly",) for problem in problems):
            problems = [problem for problem in problems if problem["loc"] != ("epochs",)]
        messages = list(dict.fromkeys(map(_explained, problems)))
        raise InputError(without_secrets("\n".join(messages[:10]))) from None


def _parse_toml(text: str) -> dict[str, Any]:
    if len(text) > MAX_JOB_BYTES:
        raise InputError(f"the job is over the limit of {MAX_JOB_BYTES // 2**20} MB; put the region in its own file")
    # Text pasted from a web page has no-break spaces between its keys and values.
    text = _QUOTED_OR_SPACE.sub(lambda found: _as_meant(found[1]) if found[1] else " ", text.lstrip("\ufeff"))
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("the job nests too deeply to be a job file; check that it is the right file") from None
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else ""
        hint = next(hint for pattern, hint in _TOML_HINTS if re.search(pattern, line))
        raise InputError(f"cannot read the job: {error}; {hint}") from None


def _as_meant(quoted: str) -> str:
    """Take a string's backslashes as typed if they are not valid TOML, as in most pasted Windows paths."""
    try:
        if "\\" in quoted:
            tomllib.loads(f"value = {quoted}")
    except tomllib.TOMLDecodeError:
        return quoted.replace("\\", "\\\\")
    return quoted


def _tidied(given: Mapping[str, Any], model: type[BaseModel], where: tuple[str, ...]) -> dict[str, Any]:
    """Copy a table with its keys and choices in their own letter case, and refuse unknown keys."""
    tidy: dict[str, Any] = {}
    for spelled, value in given.items():
        key = normal_key(str(spelled))
        if key not in model.model_fields:
            raise InputError(_unknown_key(str(spelled), model, where))
        if key in tidy:
            raise InputError(f"{'.'.join((*where, key))} is given twice, in different spellings; remove one")
        tidy[key] = _tidied_value(value, model.model_fields[key].annotation, (*where, key))
    return tidy


def _tidied_value(value: Any, annotation: Any, where: tuple[str, ...]) -> Any:
    if isinstance(value, list):
        return [_tidied_value(item, annotation, where) for item in value]
    if isinstance(value, Mapping) and (table := _table_in(annotation)):
        return _tidied(value, table, where)
    if isinstance(value, str):
        choices = (choice for kind in _types_in(annotation) if get_origin(kind) is Literal for choice in get_args(kind))
        return next((choice for choice in choices if normal_key(str(choice)) == normal_key(value)), value)
    return copy.copy(value)


def _types_in(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in get_args(annotation):
        yield from _types_in(argument)


def _table_in(annotation: Any) -> type[BaseModel] | None:
    classes = (kind for kind in _types_in(annotation) if isinstance(kind, type) and not get_origin(kind))
    return next((kind for kind in classes if issubclass(kind, BaseModel)), None)


def _all_keys(model: type[BaseModel], where: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    for key, field in model.model_fields.items():
        yield (*where, key)
        if table := _table_in(field.annotation):
            yield from _all_keys(table, (*where, key))


def _unknown_key(key: str, model: type[BaseModel], where: tuple[str, ...]) -> str:
    start = f"unknown key {'.'.join((*where, key))!r}"
    wanted = normal_key(key)
    elsewhere = [known for known in _all_keys(Job) if known[-1] == wanted]
    if (wanted,) in elsewhere:
        return f"{start}; did you mean {wanted!r}? It goes at the top of the job, above the first [table]"
    if elsewhere:
        return f"{start}; did you mean {' or '.join(repr('.'.join(known)) for known in elsewhere)}?"
    nearest = difflib.get_close_matches(wanted, model.model_fields, n=1, cutoff=0)[0]
    return f"{start}; did you mean {'.'.join((*where, nearest))!r}? The keys here are {', '.join(model.model_fields)}"


def _explained(problem: Any) -> str:
    place = problem["loc"]
    if place[:1] == ("region",):
        return f"region is {'missing' if len(place) == 1 else 'not valid'}; {_REGION_FORMS}"
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
    if problem["type"] == "missing":
        return f"{key} is missing; add it to the job"
    if problem["type"] == "value_error":
        return f"{key or 'job'}: {problem['msg'].removeprefix('Value error, ')}"
    if problem["type"] == "model_type":
        return f"{key} must be a table; write [{place[0]}] on a line of its own, with its keys below"
    if place == ("epochs",):
        return "epochs must be a list of tables; start each with [[epochs]], in double brackets"
    advice = re.sub(r"^(Input|String|Value) should", "it should", problem["msg"])
    return f"{key} is {str(problem['input'])[:80]!r}, but {advice}"


def _override(data: dict[str, Any], override: str) -> list[str]:
    """Apply one KEY=VALUE, and return the parts of its key. Epochs are picked by name, as in epochs.2019.end."""
    dotted, equals, text = override.partition("=")
    if not equals or not dotted.strip():
        raise InputError(f"cannot apply {override!r}; write KEY=VALUE, as in compute.tile=512")
    key = [normal_key(part) for part in dotted.split(".")]
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        value = text.strip()
    if not isinstance(value, str | list | dict) and _takes_only_text(key):
        value = text.strip()
    _table_at(data, key)[key[-1]] = value
    return key


def _takes_only_text(key: list[str]) -> bool:
    annotation: Any = Job
    for part in key:
        if not (table := _table_in(annotation)) or part not in table.model_fields:
            return False
        annotation = table.model_fields[part].annotation
    kinds = list(_types_in(annotation))
    return str in kinds and int not in kinds


def _table_at(data: dict[str, Any], key: list[str]) -> dict[str, Any]:
    table: Any = data
    for part in key[:-1]:
        if isinstance(table, list):
            named = (item for item in table if isinstance(item, dict) and normal_key(str(item.get("name"))) == part)
            table = next(named, None)
        elif isinstance(table, dict):
            table = table.setdefault(part, {})
    if not isinstance(table, dict):
        raise InputError(f"cannot set {'.'.join(key)}: {'.'.join(key[:-1])} is not a table or the name of an epoch")
    return table


def _value_at(value: Any, key: list[str]) -> Any:
    for part in key:
        value = getattr(value, part, None)
    return value


def _take_paths(data: dict[str, Any], key: list[str], from_file: Any, from_here: Any) -> None:
    """Replace the paths under an overridden key by those that start at the overrides' folder."""
    if from_file == from_here:
        return
    if isinstance(from_here, BaseModel):
        for name in from_here.model_fields_set:
            _take_paths(data, [*key, name], getattr(from_file, name), getattr(from_here, name))
    else:
        _table_at(data, key)[key[-1]] = from_here
