"""Everything public, as a set of lines. Run as a module, it adds the new ones to surface.json."""

import enum
import inspect
import json
import shutil
import tempfile
from importlib import import_module
from pathlib import Path

import click

from nbart.cli import main
from tests.lab import run

LISTED = Path(__file__).with_name("surface.json")
MODULES = [
    "nbart",
    "nbart.audit",
    "nbart.grid",
    "nbart.sim",
    "nbart.sim.incentives",
    "nbart.sim.plan",
]
MADE_BY_NBART = {
    "Handle",
    "Link",
    "Connection",
    "Kept",
    "Cluster",
    "Certificate",
    "Progress",
    "Delivery",
    "Job",
    "Result",
    "Plan",
}
PRINTING = [
    "init new",
    "keygen new",
    "status cluster.toml",
    "observe cluster.toml --transfer other --timeout 0",
    "produce cluster.toml out/c0 --as p0 --transfer demo",
    "consume cluster.toml --as c0 --transfer demo --output out/c0",
    "verify cluster.toml state/c0/demo/certificate.json",
    "audit cluster.toml state/c0/demo state/observer/demo",
    "ledger cluster.toml state/observer/demo",
    "demo --producers 1 --consumers 1 --faulty-producers 0 --faulty-consumers 0",
    "simulate --runs 1",
    "plan --size 1GB --upload 1Gbit --download 1Gbit",
    "incentives --producers 1 --consumers 2 --faulty-producers 0 --faulty-consumers 0"
    " --coalition-producers 0 --coalition-consumers 1",
]
KEYED_BY_NAME = {"withheld_producers", "withheld_consumers", "has_value", "skipped", "reasons"}
KEYED_BY_NAME |= {"outcomes", "upload_bytes", "download_bytes"}


def exported():
    for module in MODULES:
        for name in import_module(module).__all__:
            yield f"{module}.{name}", getattr(import_module(module), name)


def python_names():
    for path, thing in exported():
        yield path
        if not inspect.isclass(thing):
            yield from _parameters(path, thing)
        elif issubclass(thing, BaseException):
            yield from (f"{path} is a {base.__name__}" for base in thing.__mro__[1:-3])
        elif issubclass(thing, enum.Enum):
            yield from (f"{path}.{member.name} = {member.value}" for member in thing)
        else:
            if thing.__name__ not in MADE_BY_NBART and not getattr(thing, "_is_protocol", False):
                yield from _parameters(path, thing)
            for name in {*dir(thing), *inspect.get_annotations(thing)}:
                if not name.startswith("_"):
                    yield f"{path}.{name}"
                    yield from _parameters(f"{path}.{name}", getattr(thing, name, None))


def _parameters(path, function):
    """One that becomes required, or changes its place, loses its line."""
    if callable(function):
        parameters = [
            p for p in inspect.signature(function).parameters.values() if p.name != "self"
        ]
        for place, parameter in enumerate(parameters):
            yield f"{path}({parameter.name})"
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
                yield f"{path}({parameter.name}) in place {place}"
            if parameter.default is not parameter.empty:
                yield f"{path}({parameter.name}) is optional"


def commands():
    context = click.Context(main)
    found = {}
    for name in main.list_commands(context):
        command = main.get_command(context, name)
        if isinstance(command, click.Group):
            found |= {f"{name} {word}": inner for word, inner in command.commands.items()}
        else:
            found[name] = command
    return found


def flags():
    for name, command in commands().items():
        arguments = [p for p in command.params if isinstance(p, click.Argument)]
        yield " ".join(["nbart", name, *(argument.human_readable_name for argument in arguments)])
        for option in (p for p in command.params if p not in arguments):
            yield from (f"nbart {name} {flag}" for flag in option.opts)


def json_keys():
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(LISTED.with_name("format1") / "finished", folder, dirs_exist_ok=True)
        for command in PRINTING:
            name, *arguments = command.split()
            bind = ["--bind", "127.0.0.1:0"] if "--transfer" in arguments else []
            result = run(name, *arguments, *bind, "--json", cwd=folder)
            assert result.stdout, result.stderr
            yield from _keys(f"nbart {name} --json prints ", json.loads(result.stdout))


def _keys(path, value):
    for item in value if isinstance(value, list) else ():
        yield from _keys(f"{path}[]", item)
    for key, item in value.items() if isinstance(value, dict) else ():
        yield f"{path}.{key}"
        if key not in KEYED_BY_NAME:
            yield from _keys(f"{path}.{key}", item)


def surface():
    return {*python_names(), *flags(), *json_keys()}


def listed():
    return set(json.loads(LISTED.read_text()))


if __name__ == "__main__":
    LISTED.write_text(json.dumps(sorted(listed() | surface()), indent=0) + "\n")
