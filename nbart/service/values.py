"""How values pass between a service and its clients: as paths, or when small as bytes.

A restarted service must be able to read each value again. So a client copies whatever can be read
only once, or only by itself, into the service's spool, where it becomes the service's to delete.
"""

import fcntl
import itertools
import os
import secrets
import stat
import time
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nbart.errors import UsageError
from nbart.model.control import Opening, Produce
from nbart.service.address import service_folder
from nbart.store import files
from nbart.store.forks import Descriptor
from nbart.store.values import streams

MAX_INLINE_BYTES = 1024 * 1024
COPIED_BYTES = 64 * 1024  # a file this small is read at once, as a Node reads it
_UNLOCKED_S, _UNLOCKABLE_S = 60.0, 24 * 3600.0  # when a spooled file counts as abandoned


class Spooled:
    """A client's copy of a value, which goes with this object unless it is handed over.

    Its lock tells the service that the client still lives.
    """

    def __init__(self, node_folder: Path) -> None:
        spool = service_folder(node_folder.parent, node_folder.name) / "spool"
        self.path, self.size = spool / secrets.token_hex(16), 0
        with files.failing_as("spool the value in", spool):
            if not spool.is_dir() and spool.parent.stat().st_uid == os.geteuid():
                spool.mkdir(0o700, exist_ok=True)  # it was empty, and has just been swept away
            self._file = Descriptor(os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644))
        self._remove = weakref.finalize(self, _remove, self.path, os.getpid())
        with suppress(OSError):
            fcntl.flock(self._file.fd, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def extend(self, pieces: Iterable[bytes | memoryview]) -> None:
        for piece in pieces:
            with files.failing_as("spool the value in", self.path.parent):
                files.write_all(self._file.fd, piece, self.size)
            self.size += len(piece)

    @contextmanager
    def handing_over(self) -> Iterator[Path]:
        with files.failing_as("spool the value in", self.path.parent):
            files.sync(self._file.fd)
            files.sync_folder(self.path.parent)
        self._remove.detach()
        try:
            yield self.path
        except UsageError:  # after any other error, the service may have the request
            files.remove(self.path)
            raise
        finally:
            self._file.close()


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        files.remove(path)


def to_send(value: object, node_folder: Path, tick: Callable[[], object]) -> Path | bytes | Spooled:
    """A client's side. It takes what `Node.produce` takes; `tick` is called while reading."""
    if isinstance(value, Spooled):
        with files.failing_as("read", value.path):
            return value if value.size > COPIED_BYTES else value.path.read_bytes()
    if isinstance(value, os.PathLike):
        path = Path(value)
        try:
            if _lasts(path, status := os.stat(path)):
                os.close(os.open(path, os.O_RDONLY))  # so that an error has the caller's spelling
                if status.st_size or stat.S_ISDIR(status.st_mode):
                    return path.resolve()
            stream = streams.open_stream(path)
        except OSError as error:
            raise UsageError(f"cannot read {path}: {files.cause(error)}.") from None
        with stream:
            return _copied(streams.pieces(stream, str(path), tick), node_folder)
    if hasattr(value, "readinto"):
        if getattr(value, "closed", False):
            raise UsageError("cannot produce a closed file.")
        return _copied(streams.pieces(value, "the value", tick), node_folder)
    try:
        view = memoryview(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise UsageError(
            f"cannot produce a {type(value).__name__}. "
            "Give bytes, a binary file, or a pathlib.Path."
        ) from None
    return _copied([value if isinstance(value, bytes) else view.tobytes()], node_folder)


def output_to_send(output: Path) -> Path:
    """A client's side. To the service, /dev/stdout would be its own."""
    try:
        if streams.descriptor_of(output) is None:
            return Path(os.path.realpath(output))
        why = "it is a stream, and not a plain file"
    except (OSError, ValueError) as error:
        why = getattr(error, "strerror", None) or str(error)
    raise UsageError(f"cannot write the output {output}: {why}.")


def _copied(pieces: Iterable[bytes], node_folder: Path) -> bytes | Spooled:
    start, rest = b"", iter(pieces)
    for piece in rest:
        start = start + piece if start else piece
        if len(start) > COPIED_BYTES:
            spooled = Spooled(node_folder)
            spooled.extend(itertools.chain([start], rest))
            return spooled
    return start


def _lasts(path: Path, status: os.stat_result) -> bool:
    if stat.S_ISDIR(status.st_mode):
        return True
    return stat.S_ISREG(status.st_mode) and streams.descriptor_of(path) is None


def to_keep(value: Path | bytes) -> Path | bytes:
    """The service's side: the value as its request will hold it."""
    if isinstance(value, bytes):
        return value
    try:
        if not _lasts(absolute(value), status := os.stat(value)):
            raise UsageError(
                f"cannot produce {value}: a service must be able to read it again. "
                "Give a plain file or a folder."
            )
        small = stat.S_ISREG(status.st_mode) and status.st_size <= COPIED_BYTES
        return value.read_bytes() if small else value
    except OSError as error:
        raise UsageError(f"cannot read {value}: {files.cause(error)}.") from None


def absolute(path: Path) -> Path:
    if not path.is_absolute():
        raise UsageError(f"a service has no working folder: give {path} as an absolute path.")
    return path


def is_spooled(value: Path, spool: Path) -> bool:
    with suppress(OSError):
        return value.parent.samefile(spool)
    return False


def _source(request: Opening) -> Path | None:
    value = request.value if isinstance(request, Produce) else None
    return value if isinstance(value, Path) else None


def version(request: Opening) -> tuple[int, int, int] | None:
    """What changes when a producer's file is written again."""
    with suppress(OSError):
        if path := _source(request):
            status = path.stat()
            return status.st_ino, status.st_size, status.st_mtime_ns
    return None


def drop_spooled(request: Opening, spool: Path) -> None:
    if (path := _source(request)) and is_spooled(path, spool):
        files.remove(path)


def sweep(spool: Path, open_requests: Callable[[], Iterable[Opening]]) -> None:
    """Delete what clients left as they died."""
    abandoned = [path for path in spool.glob("*") if _is_unlocked(path)]
    # In this order, because a client lets go of its lock only once its role is open.
    in_use = {path.name for path in map(_source, open_requests()) if path}
    for path in abandoned:
        if path.name not in in_use:
            files.remove(path)


def _is_unlocked(path: Path) -> bool:
    with suppress(OSError), files.opened(path, os.O_RDONLY) as fd:
        return time.time() - os.fstat(fd).st_mtime > _patience_s(fd)
    return False


def _patience_s(fd: int) -> float:
    try:
        fcntl.flock(fd, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return float("inf")
    except OSError:
        return _UNLOCKABLE_S
    return _UNLOCKED_S
