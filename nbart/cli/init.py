"""`nbart init`."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import click

from nbart.cli.common import PATH, json_option, print_json, say, shape_options
from nbart.cli.keygen import warn_if_exposed
from nbart.errors import UsageError

if TYPE_CHECKING:
    from nbart import Terms
    from nbart.crypto.keys import SecretKey
    from nbart.model.shape import Shape


@click.command()
@click.argument("folder", metavar="DIR", type=PATH)
@shape_options
@click.option("--base-port", default=7400, show_default=True, metavar="N", help="The first port.")
@json_option
def init(folder: Path, shape: "Shape", base_port: int, as_json: bool) -> None:
    """Write a cluster file and keys, for nodes on this machine.

    The nodes are p0..., c0... and observer, on consecutive loopback ports. Nothing is overwritten.

    \b
    Example:
      nbart init lab --producers 7 --faulty-producers 2
    """
    from nbart.store.keyfiles import key_path

    count = shape.producers + shape.consumers + 1
    if not 1 <= base_port <= 65536 - count:
        raise UsageError(f"--base-port must be from 1 to {65536 - count}, to fit {count} nodes.")
    terms, keys = local_cluster(shape, range(base_port, base_port + count))
    path = write_cluster(folder, terms, keys)
    warn_if_exposed(key_path(folder, terms.observer.name))
    if as_json:
        print_json({"cluster": str(path), "nodes": list(keys)})
    else:
        say(f"Wrote {path}, and the keys of {count} nodes in {folder / 'keys'}.")


def local_cluster(shape: "Shape", ports: Sequence[int]) -> "tuple[Terms, dict[str, SecretKey]]":
    from nbart import Member, Terms
    from nbart.crypto.keys import SecretKey

    producers = [f"p{i}" for i in range(shape.producers)]
    consumers = [f"c{j}" for j in range(shape.consumers)]
    keys = {name: SecretKey.generate() for name in (*producers, *consumers, "observer")}
    members = [
        Member(name, f"tcp://127.0.0.1:{port}", str(keys[name].public))
        for name, port in zip(keys, ports, strict=True)
    ]
    sides = members[: shape.producers], members[shape.producers : -1], members[-1]
    bounds = shape.faulty_producers, shape.faulty_consumers, shape.blocks
    return Terms("demo", *sides, *bounds), keys


def write_cluster(folder: Path, terms: "Terms", keys: "dict[str, SecretKey]") -> Path:
    from nbart.cluster import cluster_text
    from nbart.store import files
    from nbart.store.keyfiles import key_path, save_key

    defaults: dict[str, object] = {
        "producers": [member.name for member in terms.producers],
        "consumers": [member.name for member in terms.consumers],
        "observer": terms.observer.name,
        "faulty_producers": terms.faulty_producers,
        "faulty_consumers": terms.faulty_consumers,
    }
    if terms.blocks != len(terms.producers) - terms.faulty_producers:
        defaults["blocks"] = terms.blocks  # the default, left out, follows later edits
    path = folder / "cluster.toml"
    for taken in (path, *(key_path(folder, name) for name in keys)):
        if os.path.lexists(taken):
            raise UsageError(f"{taken} exists, and is never overwritten. Choose another folder.")
    try:
        with ExitStack() as undo:  # keys without their cluster file would only block a second try
            folder.mkdir(parents=True, exist_ok=True)
            for name, key in keys.items():
                save_key(key_path(folder, name), key)
                undo.callback(files.remove, key_path(folder, name))
            members = [*terms.producers, *terms.consumers, terms.observer]
            files.create(path, cluster_text(members, defaults))
            undo.pop_all()
        files.sync_folder(folder)
    except OSError as error:
        raise UsageError(f"cannot write {path}: {files.cause(error)}.") from None
    return path
