"""What programs may rely on: Python names, commands and flags, job keys, routes and the keys of `--json`.

A surface maps each name to its promises. To record that of a release, run this from the top of the repository with
the Python that has the release installed:

    python -m tests.released.surface tests/released/COMMIT.json
"""

import csv
import dataclasses
import inspect
import io
import json
import re
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import typer

import canopycube
from canopycube.cli.app import build_app
from canopycube.server import ServiceClient
from tests.released.inputs import write_inputs
from tests.server.services import Service

STORED_CUBE = Path(__file__).parents[1] / "cube" / "format-1"
_PROTOCOLS = ("__enter__", "__exit__")
# Keys that are data: the names of epochs and periods, the ids of scenes, and the hashed keys of tasks.
_DATA_KEY = re.compile(r"\d{4}.*|LC08_.*|.*[0-9a-f]{16}")


def collect(folder):
    """Return the surface of the installed canopycube. `folder` is an empty one to work in."""
    root = folder / "root"
    job_file = write_inputs(root)
    outputs = _local_outputs(job_file)
    with Service(root, "--workers", 1) as service:
        routes = _routes(service.http)
        outputs |= _service_outputs(job_file, service.url)
    surface = python_names(root / "scenes") | commands() | job_keys() | routes
    for command, output in outputs.items():
        surface[f"json {command}"] = {"type": type(output).__name__}
        surface |= {f"json {command}: {key}": {} for key in json_keys(output)}
    return dict(sorted(surface.items()))


def breaks(released, current):
    """List what would stop a program written for the `released` surface from working on the `current` one."""
    found = []
    for name, promised in released.items():
        if name not in current:
            found.append(f"{name} is gone")
        else:
            found += [f"{name} {fault}" for fault in _broken_promises(promised, current[name])]
    for name, offered in current.items():
        if name not in released and offered.get("required") and offered["parent"] in released:
            found.append(f"{name} is new and required")
    return found


def _broken_promises(promised, offered):
    if offered.get("required") and not promised.get("required"):
        yield "is now required"
    for key in ("position", "type"):
        if key in promised and offered.get(key) != promised[key]:
            yield f"had {key} {promised[key]}, and now has {offered.get(key)}"
    if "accepts" in promised and "accepts" not in offered:
        return  # It is no longer limited to a list.
    for key in ("accepts", "bases", "traits"):
        for lost in sorted(set(promised.get(key, ())) - set(offered.get(key, ()))):
            yield f"lost {lost} from its {key}"


# Python


def python_names(scenes_folder):
    surface = {"python canopycube.__version__": {}}
    for name in canopycube.__all__:
        surface |= describe(f"python canopycube.{name}", getattr(canopycube, name))
    surface |= describe("python canopycube.server.ServiceClient", ServiceClient)
    surface |= _members("python cube.canopy", type(canopycube.open(STORED_CUBE).canopy))
    # Callers were handed these before the root exported them. 8d3af5b has no public name for either class.
    engine = sys.modules[canopycube.run.__module__]
    for name in ("Result", "Progress"):
        surface |= describe(f"python canopycube.{name}", getattr(canopycube, name, None) or getattr(engine, name))
    surface |= describe("python canopycube.Scene", type(canopycube.scenes(scenes_folder)[0]))
    for error in vars(sys.modules[canopycube.CanopyCubeError.__module__]).values():
        if inspect.isclass(error) and issubclass(error, canopycube.CanopyCubeError):
            surface |= describe(f"python canopycube.{error.__name__}", error)
    return surface


def describe(name, value):
    """Return the surface of a function or a class."""
    if not inspect.isclass(value):
        return _signature(name, value) if callable(value) else {name: {}}
    if issubclass(value, BaseException):
        return {name: {"bases": [base.__name__ for base in value.__mro__[1:-1]]}}
    # A Job's parameters are the job keys.
    constructor = {name: {}} if hasattr(value, "model_fields") else _signature(name, value)
    return constructor | _members(name, value)


def _members(name, kind):
    fields = list(getattr(kind, "model_fields", ()))
    if dataclasses.is_dataclass(kind):
        fields += [field.name for field in dataclasses.fields(kind)]
    surface = {f"{name}.{field}": {"type": "attribute"} for field in fields}
    own_classes = [base for base in kind.__mro__ if not base.__module__.startswith(("pydantic", "builtins"))]
    for member in {member for base in own_classes for member in vars(base)}:
        if member.startswith(("_", "model_")) and member not in _PROTOCOLS:
            continue
        value = getattr(kind, member)
        if member in _PROTOCOLS:
            surface[f"{name}.{member}"] = {}
        elif callable(value):
            surface |= _signature(f"{name}.{member}", value)
        else:
            surface[f"{name}.{member}"] = {"type": "attribute"}
    return surface


def _signature(name, function):
    surface = {name: {"type": "callable"}}
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for position, parameter in enumerate(parameters):
        if parameter.kind is parameter.VAR_POSITIONAL:
            surface[f"{name}(*)"] = {"position": position}
        elif parameter.kind is parameter.VAR_KEYWORD:
            surface[f"{name}(**)"] = {}
        else:
            promises = {"parent": name, "required": parameter.default is parameter.empty}
            if parameter.kind is not parameter.KEYWORD_ONLY:
                promises["position"] = position
            if parameter.kind is not parameter.POSITIONAL_ONLY:
                promises["traits"] = ["keyword"]
            surface[f"{name}({parameter.name})"] = promises
    return surface


# The command line


def commands():
    surface = {}
    for name, command in typer.main.get_command(build_app()).commands.items():
        parent = f"command {name}"
        surface[parent] = {}
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        for number, argument in enumerate(arguments, start=1):
            surface[f"{parent} argument {number}"] = {"parent": parent, "required": argument.required}
        for option in (each for each in command.params if each.param_type_name == "option"):
            promises = {"parent": parent, "required": option.required, "type": "switch" if option.is_flag else "value"}
            if option.multiple:
                promises["traits"] = ["repeatable"]
            surface |= {f"{parent} {flag}": promises for flag in (*option.opts, *option.secondary_opts)}
    return surface


def json_keys(value, path=""):
    """Return the path of every key in a JSON value, such as `epochs[].name`."""
    keys = set()
    if isinstance(value, list):
        for item in value:
            keys |= json_keys(item, f"{path}[]")
    elif isinstance(value, dict):
        for key, item in value.items():
            # The keys of `importance` are whichever features a model chose.
            is_data = _DATA_KEY.fullmatch(key) or path.endswith(".importance")
            inner = f"{path}.{'*' if is_data else key}".removeprefix(".")
            keys |= {inner} | json_keys(item, inner)
    return keys


def _printed(*arguments):
    """Run a command with --json. It runs in this process, since each new one takes seconds to import."""
    with redirect_stdout(io.StringIO()) as output:
        build_app()([*map(str, arguments), "--json"], standalone_mode=False)
    return json.loads(output.getvalue())


def _local_outputs(job_file):
    """What each command prints. Most read the stored cube, so that a new method does not change their data."""
    folder = job_file.parent
    cube = folder / "cube"
    counts = folder / "counts.csv"
    counts.write_text("map,mapped_ha,forest,loss\nforest,900,48,2\nloss,100,5,45\n")
    plots = folder / "plots.csv"
    plots.write_text("id,lon,lat,area_ha\na,-63.676,-8.45,2\n")
    outputs = {
        "scenes": _printed("scenes", folder / "scenes"),
        "plan": _printed("plan", job_file),
        "run": _printed("run", job_file, "--workers", 1),
        "info": _printed("info", cube),
        "info --job": _printed("info", cube, "--job"),
        "log": _printed("log", cube),
        "clean": _printed("clean", cube, "--dry-run"),
        "diff": _printed("diff", STORED_CUBE, "v1", "v2"),
        "stats": _printed("stats", STORED_CUBE, "--since", "2020-01-01"),
        "export": _printed("export", STORED_CUBE, folder / "export", "--variable", "change"),
        "report": _printed("report", STORED_CUBE, folder / "report.html"),
        "sample": _printed("sample", STORED_CUBE, folder / "sample.csv", "--size", 300),
        "assess --counts": _printed("assess", "--counts", counts),
        "alerts": _printed("alerts", STORED_CUBE, folder / "alerts.gpkg"),
        "compare": _printed("compare", STORED_CUBE, STORED_CUBE),
        "plots": _printed("plots", plots, folder / "plots", "--cube", STORED_CUBE),
        "patches": _printed("patches", STORED_CUBE, folder / "patches.gpkg"),
        "segment": _printed("segment", STORED_CUBE, folder / "segments.gpkg"),
        "update": _printed("update", STORED_CUBE, folder / "objects.gpkg"),
        "tally": _printed("tally", STORED_CUBE, folder / "objects.gpkg"),
        "trajectories": _printed("trajectories", STORED_CUBE, folder / "trajectories"),
    }
    _label(folder / "sample.csv")
    return outputs | {"assess": _printed("assess", STORED_CUBE, folder / "sample.csv")}


def _label(sample):
    with sample.open(newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    with sample.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(row | {"reference": "loss"} for row in rows)


def _service_outputs(job_file, url):
    """The job has run already, so it ends soon. It is cancelled while the service is still starting its workers."""
    server = ("--server", url)
    submitted = _printed("submit", job_file, *server)
    cancelled = _printed("cancel", submitted["id"], "--wait", *server)
    return {
        # How far the job has come at these two moments is chance.
        "submit": dict.fromkeys(submitted),
        "cancel": dict.fromkeys(cancelled),
        "retry": _printed("retry", submitted["id"], "--wait", *server),
        "status ID": _printed("status", submitted["id"], *server),
        "status": _printed("status", *server),
    }


# Job keys and routes, both from JSON schemas


def job_keys():
    schema = canopycube.Job.model_json_schema()
    return {"job": {}} | _schema_keys("job", schema, schema)


def _routes(http):
    document = http.get("/openapi.json").json()
    surface = {f"route GET {page}": {} for page in ("/", "/docs", "/openapi.json") if http.get(page).is_success}
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            surface |= _route(f"route {method.upper()} {path}", operation, document)
    return surface


def _route(name, operation, document):
    surface = {name: {}}
    for parameter in operation.get("parameters", ()):
        promises = {"parent": name, "required": parameter["required"]} | _choices(parameter["schema"], document)
        surface[f"{name} {parameter['in']} {parameter['name']}"] = promises
    if body := operation.get("requestBody"):
        surface[f"{name} body"] = {"parent": name, "required": body.get("required", False)}
        for content in body["content"].values():
            surface |= _schema_keys(f"{name} body", content["schema"], document)
    for status, response in operation["responses"].items():
        if status.startswith("2"):
            surface[f"{name} {status}"] = {}
            for content in response.get("content", {}).values():
                schema = content.get("schema", {})
                # A new key in an answer asks nothing of the caller, so only the names count.
                surface |= {key: {} for key in _schema_keys(f"{name} {status}", schema, document)}
    return surface


def _schema_keys(name, schema, document):
    surface = {}
    for form in _forms(schema, document):
        for key, inner in form.get("properties", {}).items():
            promises = {"parent": name, "required": key in form.get("required", ())}
            surface[f"{name}.{key}"] = promises | _choices(inner, document)
            surface |= _schema_keys(f"{name}.{key}", inner, document)
    return surface


def _choices(schema, document):
    """The words that a key takes, if it takes only some."""
    words = []
    for form in _forms(schema, document):
        words += form.get("enum", [form["const"]] if "const" in form else [])
    return {"accepts": sorted(map(str, words))} if words else {}


def _forms(schema, document):
    """Yield each alternative of a schema, and of its items if it is a list."""
    if "$ref" in schema:
        target = document
        for step in schema["$ref"].split("/")[1:]:
            target = target[step]
        yield from _forms(target, document)
        return
    yield schema
    for inner in (*schema.get("anyOf", ()), *schema.get("oneOf", ()), *schema.get("allOf", ())):
        yield from _forms(inner, document)
    if isinstance(schema.get("items"), dict):
        yield from _forms(schema["items"], document)


def main(file):
    with tempfile.TemporaryDirectory() as folder:
        surface = collect(Path(folder))
    lines = [f"{json.dumps(name)}: {json.dumps(promises)}" for name, promises in surface.items()]
    file.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    print(f"{len(surface)} names of {Path(canopycube.__file__).parent}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
