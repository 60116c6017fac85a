"""Where two workers' answers to a batch differ, by message and frame."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from nbart.errors import Malformed
from nbart.grid import agreeing
from nbart.grid.agreeing import Difference, Tolerance
from nbart.grid.exchange.holdings import Content, reader
from nbart.grid.relay import answers
from nbart.model.names import counted
from nbart.net.pipeline.messages import Frames
from nbart.store import files


def difference(
    numbers: Sequence[int],
    one: Content,
    other: Content,
    calls: int,
    names: tuple[str, str],
    plain: bool,
    tolerance: Tolerance,
    *,
    raw: tuple[bool, bool],
    outvoted: bool,
) -> Difference:
    """As `agreeing.difference`, for the answers to the messages that have these numbers."""
    with files.failing_as("read", Path("the answers")), ExitStack() as stack:
        sides = [stack.enter_context(reader(it)) for it in (one, other)]
        for side, name in zip(sides, names, strict=True):
            try:
                answers.check(side, len(numbers))
            except Malformed:
                return Difference(0, f"what {name} gave is not one answer for each message", "")
        for number in numbers:
            ours, theirs = map(answers.read, sides)
            if ours != theirs:
                return _of_answer(f"the answer to message {number}", ours, theirs, names, outvoted)
    return Difference(0, "the answers are the same, and one worker marked them as another kind", "")


def _of_answer(
    place: str, ours: Frames, theirs: Frames, names: tuple[str, str], outvoted: bool
) -> Difference:
    if len(ours) != len(theirs):
        counts = f"{counted(len(ours), 'frame')} on {names[0]}, {len(theirs):,} on {names[1]}"
        return Difference(0, f"{place}: {counts}", "")
    at = next(at for at in range(len(ours)) if ours[at] != theirs[at])
    found = agreeing.difference(
        ours[at], theirs[at], 1, names, plain=True, raw=(True, True), outvoted=outvoted
    )
    place += f", frame {at + 1}" * (len(ours) > 1)
    return found._replace(text=f"{place}: {found.text}")
