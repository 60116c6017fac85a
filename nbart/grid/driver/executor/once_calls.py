"""A call of a function that is marked with `once`: it runs on the driver, on agreed arguments.

Neither the function nor its other arguments are copied, so it can write to what the caller holds.
"""

import copy
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from nbart.errors import Error, UsageError
from nbart.grid import references, texts
from nbart.grid.driver.checks.subject import Label
from nbart.grid.driver.checks.suspects import Given
from nbart.grid.driver.driver import Driver
from nbart.grid.driver.executor.calls import bring, measure, note_if_unchecked, share
from nbart.grid.driver.executor.futures import GridFuture, Kept
from nbart.grid.exchange import outcomes
from nbart.grid.exchange.holdings import Content, Spool, copy_to
from nbart.grid.references import Input
from nbart.store import files

_PLAIN = frozenset({type(None), bool, int, float, complex, str, bytes})


def start(
    future: GridFuture[Any], function: Any, args: Any, keywords: Any, kept: Kept | None
) -> None:
    """Such calls run one at a time, in the order in which their arguments are agreed."""
    while isinstance(function, partial):
        args, keywords = (*function.args, *args), {**function.keywords, **keywords}
        function = function.func
    function, arguments = function.function, (args, keywords)
    driver, holders = future._driver, dict[Input, object]()
    future._input.own = True  # before any later call is pickled with it

    def note(holder: GridFuture[Any] | Kept) -> object:
        _future_of(driver, holder)
        holders[holder._input] = holder
        return holder

    try:
        replaced(arguments, note, driver.options.grid, {})
    except BaseException as error:
        future._resolve(error=error)
        if not isinstance(error, Error):
            raise
        return
    run = partial(_run, future, function, arguments, holders, kept)
    future._on_cancel = holders.clear
    driver.loop.post(bring, driver, list(holders), partial(driver.run_here, "once", run))


def _future_of(driver: Driver, holder: GridFuture[Any] | Kept) -> GridFuture[Any]:
    future = holder._ended if isinstance(holder, Kept) else holder
    if future._driver is not driver:
        raise UsageError("an argument is a result of another grid. Pass its value.")
    return future


def wait_for_value(driver: Driver, title: str, holder: GridFuture[Any] | Kept) -> Any:
    """For a graph's task of that title, which runs on the caller's thread."""
    arrived: GridFuture[None] = GridFuture(driver, _future_of(driver, holder)._options, calls=0)
    try:
        then = partial(driver.results.post, arrived._resolve)
        driver.loop.post(bring, driver, [holder._input], then)
        arrived.result()
    finally:
        arrived.cancel()
    if holder._input.error is not None:
        raise holder._input.error
    arrived._input.rests_on = holder._input.rests_on
    note_if_unchecked(arrived, Given(Label(title)))
    return _load(driver, holder)


def replaced(
    thing: Any, value_of: Callable[[Any], Any], grid: str | None, seen: dict[int, Any]
) -> Any:
    """With each future and kept result replaced. Only what holds one of those is copied.

    Other objects than plain containers are searched by pickling them, and only given the `grid`.
    """
    kind = type(thing)
    if kind in _PLAIN or id(thing) in seen:
        return seen.get(id(thing), thing)
    seen[id(thing)] = new = thing
    if isinstance(thing, GridFuture | Kept):
        new = value_of(thing)
    elif kind in (list, tuple, set, frozenset, dict):
        old = [*thing, *thing.values()] if kind is dict else list(thing)
        items = [replaced(item, value_of, grid, seen) for item in old]
        if any(one is not other for one, other in zip(items, old, strict=True)):
            half = len(items) // 2
            new = (
                dict(zip(items[:half], items[half:], strict=True)) if kind is dict else kind(items)
            )
    elif grid and (packed := measure(grid, thing)):
        inside = [it for it in packed.holders if isinstance(it, GridFuture | Kept)]
        found = {id(it): replaced(it, value_of, grid, seen) for it in inside}
        if any(found[id(it)] is not it for it in inside):
            new = copy.deepcopy(thing, found)
    seen[id(thing)] = new
    return new


def _run(
    future: GridFuture[Any],
    function: Callable[..., Any],
    arguments: Any,
    holders: dict[Input, object],
    kept: Kept | None,
) -> None:
    driver = future._driver
    if (error := references.first_error(list(holders))) is not None:
        future._fail(error)
    if future.done() or not future._start():
        return
    future._input.rests_on = references.rests_on(holders)
    if future._input.rests_on:
        label = Label(texts.title_of(function), texts.arguments_of(*arguments))
        note_if_unchecked(future, Given(label))
    try:
        if holders:
            load = partial(_load, driver)
            arguments = replaced(arguments, load, driver.options.grid, {})
        result = function(*arguments[0], **arguments[1])
        _offer(driver, result, future._input, kept or future)
    except BaseException as error:  # `sys.exit` in it must not end this thread
        future._resolve(error=error)
    else:
        future._resolve(None if kept else result)


def _load(driver: Driver, holder: GridFuture[Any] | Kept) -> Any:
    """From the agreed bytes, so the function may change it. A file lasts as a result does."""
    result, holdings = holder._input, driver.exchange.holdings
    content: Content | str | None = result.form
    new_path = partial(holdings.give_new, "input")
    if isinstance(content, str):
        assert result.fingerprint
        content = holdings.get(content, result.fingerprint.digest)
        if result.fingerprint.raw:
            return copy_to(new_path(), content)
    assert isinstance(content, bytes | Path)
    (entry,) = outcomes.entries(content, 1)
    plain = driver.options.plain and not result.own
    return outcomes.read(content, entry, result.classes, new_path, plain=plain)


def _offer(driver: Driver, result: Any, offered: Input, holder: object) -> None:
    """Make it an input of later calls. If it cannot be one, only those calls fail."""
    holdings = driver.exchange.holdings
    content: Content
    try:
        if is_file := isinstance(result, Path) and os.path.isfile(result):
            # What such a function writes may be large, and is seldom taken by a later call.
            with files.failing_as("write", content := holdings.new_path("once")):
                content.symlink_to(result.absolute())
        else:
            packed = measure(driver.options.grid, result)
            offered.classes = packed.classes if packed else {}
            with Spool(holdings.folder, "once") as spool:
                writer = outcomes.Writer(spool, plain=False)
                writer.add_returned(result, offered.classes)
                writer.finish()
                content = spool.finish()
        share(driver, content, is_file, offered, holder)
    except Error as error:
        offered.error = error.with_traceback(None)
