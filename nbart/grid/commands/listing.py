"""What a folder holds, in a form that shows any later change."""

import os
import stat
from collections.abc import Container
from pathlib import Path
from typing import TypeAlias

from nbart.grid.exchange.holdings import fingerprint_of

FOLDER = "folder"

Listing: TypeAlias = dict[str, str]  # by the path within the folder, each folder before its entries


def listing(folder: Path, only: Container[str] | None = None, prefix: str = "") -> Listing:
    """It follows no link. With `only`, all other paths are passed by."""
    found: Listing = {}
    for name in os.listdir(folder):
        if only is not None and prefix + name not in only:
            continue
        mode = (path := folder / name).lstat().st_mode
        if stat.S_ISDIR(mode):
            found[prefix + name] = FOLDER
            found |= listing(path, only, f"{prefix}{name}/")
        elif stat.S_ISREG(mode):
            found[prefix + name] = fingerprint_of(path, True).digest.hex()
        else:
            found[prefix + name] = f"link {os.readlink(path)}" if stat.S_ISLNK(mode) else "other"
    return found


def is_file(description: str) -> bool:
    return description not in (FOLDER, "other") and not description.startswith("link ")


def is_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()
