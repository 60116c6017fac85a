"""`nbart keygen`."""

from pathlib import Path

import click

from nbart.cli.common import PATH, json_option, note, output_lost, print_json, say


@click.command()
@click.argument("name")
@click.option("--endpoint", help="Where the others reach this node. Leave out behind NAT.")
@click.option("--key", type=PATH, help="Where to write.  [default: keys/NAME.key_secret]")
@json_option
def keygen(name: str, endpoint: str | None, key: Path | None, as_json: bool) -> None:
    """Make a node's keys, and print its entry for the cluster file.

    Run it on the node's own machine, in the folder that will hold the cluster file.

    \b
    Example:
      nbart keygen p0 --endpoint tcp://p0.example.org:7400
    """
    from nbart import Member
    from nbart.cluster import node_entry
    from nbart.crypto.keys import SecretKey
    from nbart.store import files
    from nbart.store.keyfiles import key_path, save_key

    secret = SecretKey.generate()
    member = Member(name, endpoint, str(secret.public))
    path = key or key_path(Path(), name)
    save_key(path, secret)
    if as_json:
        print_json({**vars(member), "key_file": str(path)})
    else:
        say(node_entry(member))
    if output_lost():  # nobody has seen its public half, and the file would block a second try
        files.remove(path)
    else:
        note(f"Wrote the secret key to {path}. Keep it on this machine.")
        warn_if_exposed(path)


def warn_if_exposed(key: Path) -> None:
    """Some shares ignore the mode that a file is made with."""
    if key.stat().st_mode & 0o077:
        note(f"warning: other users can read {key}. Move it to a disk that keeps file modes.")
