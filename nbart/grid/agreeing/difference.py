"""Where two outputs differ, in words."""

from typing import NamedTuple

from nbart.grid.agreeing.tolerance import Tolerance
from nbart.grid.exchange.holdings import Content


class Difference(NamedTuple):
    call: int  # its place in the batch
    text: str  # one printable line, with no full stop
    advice: str  # whole sentences, or nothing


def difference(
    one: Content,
    other: Content,
    calls: int,
    names: tuple[str, str],
    plain: bool,
    tolerance: Tolerance = Tolerance(),  # noqa: B008
    *,
    raw: tuple[bool, bool] = (False, False),
    outvoted: bool = False,
) -> Difference:
    """`raw` is from their fingerprints. `outvoted` says that other workers agreed with one."""
    return Difference(0, f"the bytes on {names[0]} and on {names[1]} differ", "")
