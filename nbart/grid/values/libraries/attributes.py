"""Objects with one attribute that is only a cache, and that depends on the process."""

from typing import Any

from nbart.grid.values.sections import PROTOCOL


def without(name: str, thing: Any) -> Any:
    reduced = thing.__reduce_ex__(PROTOCOL)
    if isinstance(reduced, str) or len(reduced) < 3 or type(reduced[2]) is not dict:
        return reduced
    state = {key: each for key, each in reduced[2].items() if key != name}
    return *reduced[:2], state or None, *reduced[3:]
