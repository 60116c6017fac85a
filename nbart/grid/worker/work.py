"""What a replica is given, and what it gives back. All of it is plain data."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from nbart.grid.engine.events import Failure
from nbart.grid.exchange.holdings import Stored


@dataclass(frozen=True)
class Part:
    """One pickle: a step's `compute`, or a function with the arguments of some calls."""

    data: bytes | str  # the pickle, or if it is large, the name of the input that holds it
    # For each result that it refers to: the name of that input, or a small value itself.
    arguments: tuple[bytes | str, ...] = ()


@dataclass(frozen=True)
class File:
    """A file or a folder that a command finds in its working folder."""

    name: bytes
    content: bytes | str  # or the name of the input that holds it. A folder is a tar archive.
    executable: bool = False
    is_folder: bool = False


@dataclass(frozen=True)
class Command:
    words: tuple[bytes, ...]  # the program and its arguments
    files: tuple[File, ...] = ()
    time_limit_s: float = 0.0  # or none
    # The path of the owner's program, on a worker that runs no other. A driver cannot send this.
    installed: str = ""


@dataclass(frozen=True)
class Work:
    """All that the replicas of a task have in common."""

    task: str
    outputs: tuple[str, ...]
    parts: tuple[Part, ...]
    classes: bytes = b""  # those that the inputs may name
    is_step: bool = False  # of a job: its outputs are files, and not the outcomes of calls
    files: tuple[str, ...] = ()  # the inputs that a step takes as files
    plain: bool = False  # results, its own and those that it takes, are plain data and no pickles
    key: bytes = b""  # work with the same key has the same outputs, whichever driver asks for it
    # In place of `parts`, it may have one of these two, which need no pickle.
    commands: tuple[Command, ...] = ()
    messages: tuple[tuple[bytes, ...], ...] = ()  # for a pipeline's worker, each as its frames
    sources: Mapping[str, str] = field(default_factory=dict)  # digests of modules, by name


@dataclass(frozen=True)
class Report:
    """How a replica ended. With outputs and a failure, the outputs hold a call's exception."""

    outputs: tuple[Stored, ...] = ()  # files among them are the receiver's to keep or remove
    failure: Failure | None = None
    traces: dict[int, str] = field(default_factory=dict)  # by the place of the call in its batch
    lacks: str = ""  # that a module could not be imported, for which a pool's worker declines
    seconds: float = 0.0  # that the calls themselves took, without loading them
    unlike: str = ""  # one of the work's `sources` that this worker has in another form
    unchecked: dict[int, bytes] = field(default_factory=dict)  # plain data, by the call's place
