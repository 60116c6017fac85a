"""Where a consumer's value goes: checked at the start, and put in place once it is whole."""

import errno
import os
import shutil
import stat
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from nbart.errors import UsageError
from nbart.store import files
from nbart.store.interrupt import Interrupt
from nbart.store.values import drafts, streams, unpacking


class Output:
    """A file, or with `unpack` a folder. `given` is the caller's name for it, `target` the real."""

    def __init__(
        self, given: Path, unpack: bool, tag_of: Callable[[bytes], bytes], interrupt: Interrupt
    ) -> None:
        self.given, self.unpack, self._interrupt = given, unpack, interrupt
        try:
            if streams.descriptor_of(given) is not None:
                raise self._refusal("it is a stream, and not a plain file")
            self.target = Path(os.path.realpath(given))
        except (OSError, ValueError) as error:
            raise self._refusal(getattr(error, "strerror", None) or str(error)) from None
        self.draft = drafts.hidden(self.target, tag_of(os.fsencode(self.target.name)))
        self.mode = 0o666  # the draft's

    def _refusal(self, why: str) -> UsageError:
        return UsageError(f"cannot write the output {self.given}: {why}.")

    def check(self) -> bool:
        """Refuse now what would fail after the download. False if no draft can be beside it."""
        try:
            try:
                status = os.stat(self.target)
            except FileNotFoundError:
                status = None
            return self._check_folder(status) if self.unpack else self._check_file(status)
        except OSError as error:
            raise self._refusal(files.cause(error)) from None

    def _check_file(self, status: os.stat_result | None) -> bool:
        if status is None:
            return self._try_draft()
        if not stat.S_ISREG(status.st_mode):
            advice = ". To receive a folder, unpack it" if stat.S_ISDIR(status.st_mode) else ""
            raise self._refusal(f"it is not a plain file{advice}")
        self.mode = status.st_mode & 0o777 | 0o600  # never readable by more than it was
        writable = os.access(self.target, os.W_OK)
        if not writable and not self._replaceable(status):
            raise self._refusal("it may be neither written nor replaced")
        try:
            return self._try_draft()
        except OSError:
            if not writable:
                raise
            return False

    def _check_folder(self, status: os.stat_result | None) -> bool:
        if status and (not stat.S_ISDIR(status.st_mode) or os.listdir(self.target)):
            raise self._refusal("it exists, and is not an empty folder. Name a new one")
        if status and (
            not self._replaceable(status)
            or not os.access(self.target.parent, os.W_OK)
            or os.path.samestat(status, os.stat("."))
        ):
            raise self._refusal(
                "that folder cannot be replaced, so it could not appear whole. "
                f"Name a new one inside it, such as {self.given / 'result'}"
            )
        beside = self._try_draft()
        staging, trial = drafts.staging(self.draft), self.draft.with_suffix(".trial")
        files.remove_tree(staging)
        staging.mkdir()
        try:
            os.rename(staging, trial)
        except OSError as error:
            staging.rmdir()
            raise self._refusal(
                f"folders cannot be renamed there ({files.cause(error)}), so it could not appear "
                "whole. Receive the archive as a file, or unpack it elsewhere"
            ) from None
        trial.rmdir()
        return beside

    def _replaceable(self, status: os.stat_result) -> bool:
        """Whether the target's name can be given to another file."""
        parent = os.stat(self.target.parent)
        owners = (0, parent.st_uid, status.st_uid)
        if parent.st_mode & stat.S_ISVTX and os.geteuid() not in owners:
            return False
        if _is_mounted(self.target):
            return False
        if stat.S_ISREG(status.st_mode):
            try:
                os.close(os.open(self.target, os.O_WRONLY))
            except OSError as error:
                return error.errno not in (errno.EPERM, errno.EROFS)  # EPERM: it is immutable
        return True

    def _try_draft(self) -> bool:
        """False where files can only be written from start to end, as in an object store."""
        flags = os.O_WRONLY | os.O_NOFOLLOW
        try:
            fd = files.open_patiently(self.draft, flags | os.O_CREAT | os.O_EXCL, self.mode)
        except FileExistsError:  # an earlier run's
            os.close(files.open_patiently(self.draft, flags))
            return True
        try:
            os.pwrite(fd, b"\0", 1)
        except OSError as error:  # a full disk may have room by the time that the value comes
            return error.errno not in files.UNSUPPORTED | files.FORBIDDEN | {errno.ESPIPE}
        finally:
            with suppress(OSError):
                os.close(fd)
            files.remove(self.draft)
        return True

    def put(self, draft: Path) -> None:
        """Give the output what the draft holds. The draft goes only once that has succeeded."""
        if self.unpack:
            self._unpack(draft)
        elif not self._rename(draft):
            self._copy(draft)
        files.sync_folder(self.target.parent)
        files.remove(draft)

    def _rename(self, draft: Path) -> bool:
        with suppress(OSError):  # there may be no file, and shares refuse modes
            shutil.copymode(self.target, draft)
        with files.tolerating(files.NO_RENAME | {errno.EROFS}):
            os.replace(draft, self.target)
            return True
        with suppress(OSError):  # the output may have been read-only
            os.chmod(draft, os.stat(draft).st_mode | 0o600)
        return False

    def _copy(self, draft: Path) -> None:
        """As `cp` does. A crash leaves a part, which the next run writes again from the draft."""
        # Linux may refuse O_CREAT on another user's file in a folder such as /tmp.
        flags = os.O_WRONLY | (os.O_TRUNC if os.path.exists(self.target) else os.O_CREAT)
        with files.opened(draft, os.O_RDONLY) as source, files.opened(self.target, flags) as fd:
            offset = 0
            while piece := os.read(source, streams.PIECE_BYTES):
                self._interrupt.check()
                files.write_all(fd, piece, offset)
                offset += len(piece)
            files.sync(fd)

    def _unpack(self, draft: Path) -> None:
        staging = drafts.staging(self.draft)
        files.remove_tree(staging)  # a killed run's, which may never have synced
        try:
            staging.mkdir()
            with suppress(OSError):  # never readable by more than the empty folder was
                os.chmod(staging, stat.S_IMODE(os.stat(self.target).st_mode) | 0o700)
            unpacking.unpack(draft, staging, self._interrupt)
            os.rename(staging, self.target)
        except BaseException:
            files.remove_tree(staging)
            raise


def _is_mounted(path: Path) -> bool:
    """os.path.ismount misses files, and what is bound within one file system."""
    with suppress(OSError):
        name = os.fsencode(path)
        for special in b"\\ \t\n":
            name = name.replace(bytes([special]), b"\\%03o" % special)
        lines = Path("/proc/self/mountinfo").read_bytes().split(b"\n")
        return any(line.split(b" ")[4:5] == [name] for line in lines)
    return os.path.ismount(path)
