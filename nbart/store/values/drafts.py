"""The hidden draft beside an output, and the note in the transfer's folder that says where it is.

The note is written before the draft has any bytes, so that a draft can always be named or removed.
"""

import json
import os
import re
from contextlib import suppress
from pathlib import Path

from nbart.store import files

NOTE_FORMAT = 1
NOTE_NAME = "draft.note"
_HIDDEN = re.compile(r"\.nbart-[0-9a-f]{16}\.part")


def hidden(target: Path, tag: bytes) -> Path:
    return target.parent / f".nbart-{tag.hex()}.part"


def staging(draft: Path) -> Path:
    """Where a draft is unpacked."""
    return draft.with_suffix(".unpacking")


def note(folder: Path, draft: Path) -> None:
    """Allowed to fail. The log is in the same folder, and will say what is wrong with it."""
    text = json.dumps({"format": NOTE_FORMAT, "draft": str(draft)}) + "\n"
    with suppress(OSError):
        files.write_in(folder / NOTE_NAME, text.encode(), durable=False)


def noted(folder: Path) -> Path | None:
    with suppress(OSError, ValueError, LookupError, TypeError):
        document = json.loads((folder / NOTE_NAME).read_bytes())
        draft = Path(document["draft"])
        if document["format"] == NOTE_FORMAT and _HIDDEN.fullmatch(draft.name):
            return draft
    return None


def left_behind(folder: Path) -> Path | None:
    """The hidden draft of the transfer with this folder, or a pattern if it is half unpacked."""
    draft = noted(folder)
    if draft and os.path.lexists(staging(draft)):
        return draft.with_suffix(".*")
    return draft if draft and os.path.lexists(draft) else None


def remove(draft: Path) -> bool:
    """Whether it is gone, with whatever was unpacked from it."""
    for path, remover in ((staging(draft), files.remove_tree), (draft, files.remove)):
        if os.path.lexists(path):
            remover(path)
            if os.path.lexists(path):
                return False
    return True


def forget(folder: Path) -> None:
    """Remove the noted draft, and then the note, unless the draft could not be removed."""
    draft = noted(folder)
    if not draft or remove(draft):
        files.remove(folder / NOTE_NAME)


def forget_all(state: Path) -> None:
    """A temporary state folder is about to go, and nothing can be resumed without it."""
    with suppress(OSError):
        for path in state.glob(f"*/*/{NOTE_NAME}"):
            forget(path.parent)
