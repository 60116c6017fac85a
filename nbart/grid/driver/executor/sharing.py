"""`share`: a kept value that comes from the driver, and not from a call."""

import os
from pathlib import Path
from typing import Any

from nbart.errors import UsageError
from nbart.grid.driver.driver import Driver
from nbart.grid.driver.executor import calls
from nbart.grid.exchange import outcomes
from nbart.grid.exchange.holdings import Spool
from nbart.grid.references import Input
from nbart.grid.values import KeepMasked


def offer(driver: Driver, value: Any, offered: Input, holder: object) -> None:
    """It is written now, so no later change to the value or its files reaches a worker."""
    roots: dict[str, Path] = {}
    if isinstance(value, Path):
        value = Path(os.path.abspath(value))
        if not os.path.isfile(value) and not os.path.isdir(value):
            raise UsageError(
                f"cannot share {value}: there is no such file or folder. To pass only the path, "
                "make it an argument."
            )
        roots[f"shared/{value.name or 'root'}"] = value
    # Only to find the caller's classes, which go with each call that takes it.
    packed = calls.measure(driver.options.grid, value)
    if packed is None or packed.arguments:
        raise UsageError(
            f"cannot share this {type(value).__name__}: it must pickle, and may hold no future and "
            "no kept result. Pass those as arguments of their own."
        )
    offered.classes = packed.classes
    with Spool(driver.exchange.holdings.folder, "shared") as spool:
        writer = outcomes.Writer(spool, plain=False)
        # Only one copy is written, so what lies under a mask cannot make two differ.
        writer.add_returned(value, {**packed.classes, KeepMasked.KEY: None}, lambda: roots)
        writer.finish()
        content = spool.finish()
    calls.share(driver, content, False, offered, holder)
