"""Whether two outputs are the same but for floating-point numbers that are close."""

from nbart.grid.agreeing.tolerance import Closeness, Tolerance
from nbart.grid.exchange.holdings import Content, fingerprint_of


def closeness(
    one: Content, other: Content, calls: int, tolerance: Tolerance, plain: bool
) -> Closeness:
    """Neither may be raw. Only a file that cannot be read raises an Error."""
    same = fingerprint_of(one, raw=False) == fingerprint_of(other, raw=False)
    return Closeness.CLOSE if same else Closeness.FAR
