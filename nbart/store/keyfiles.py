"""Secret key files."""

import os
from pathlib import Path

from nbart.crypto.keys import KEY_FORMAT, SecretKey
from nbart.errors import UsageError
from nbart.store import files, settings


def key_path(folder: Path, node: str) -> Path:
    return folder / "keys" / f"{node}.key_secret"


def save_key(path: Path, key: SecretKey) -> None:
    text = (
        "# The secret keys of one nbart node. Keep this file on its machine.\n"
        f"format = {KEY_FORMAT}\n"
        f'secret = "{key.reveal()}"\n'
    )
    taken = os.path.lexists(path)
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        files.create(path, text, mode=0o600)
        try:
            files.sync_folder(path.parent)
        except OSError:
            files.remove(path)  # nobody has its public half, and it would block the next try
            raise
    except OSError as error:
        why = "it exists, and a key is never overwritten" if taken else files.cause(error)
        raise UsageError(f"cannot write the key file {path}: {why}.") from None


def load_key(path: Path) -> SecretKey:
    document = settings.read_toml(path, "key file", KEY_FORMAT)
    with settings.place(path):
        return SecretKey.parse(str(settings.table(document, ["secret"]).get("secret")))
