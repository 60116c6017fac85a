"""One input's command, as a call of the grid: from its Work to its folder in the output."""

import dataclasses
import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, cast

from blake3 import blake3

from nbart.errors import Error, Malformed
from nbart.grid import texts
from nbart.grid.agreeing import Difference
from nbart.grid.commands.listing import is_folder
from nbart.grid.commands.output import Output
from nbart.grid.commands.running import MADE
from nbart.grid.commands.template import Given
from nbart.grid.driver.checks.subject import Label
from nbart.grid.driver.driver import Driver
from nbart.grid.driver.executor.arrivals import Arrival, LoneFailure
from nbart.grid.driver.executor.calls import Call, share
from nbart.grid.driver.executor.futures import GridFuture
from nbart.grid.driver.executor.typed import TypedCall
from nbart.grid.exchange import outcomes
from nbart.grid.exchange.holdings import Content
from nbart.grid.references import Input
from nbart.grid.worker.work import Command, File, Work
from nbart.store import files


class Failed(NamedTuple):
    """The result of a call whose input has no folder. That of any other is None."""

    why: str
    stderr: str = ""


class Sent:
    """A Given, on its way. Unless it goes inline, workers can copy it for as long as this lives."""

    def __init__(self, driver: Driver, given: Given, inline: bool) -> None:
        self.given, self.input = given, None
        if isinstance(content := given.content, Path):
            with files.failing_as("write", moved := driver.exchange.holdings.new_path("given")):
                shutil.move(content, moved)  # a link stays one
            content = moved
        if not inline or isinstance(content, Path):
            self.input = Input()
            share(driver, content, True, self.input, self, given.fingerprint)

    def file(self) -> File:
        given = self.given
        content = self.input.form if self.input else given.content
        assert isinstance(content, bytes | str)
        return File(os.fsencode(given.name), content, given.executable, given.is_folder)


def _reword(label: Label, found: Difference) -> tuple[Label, Difference]:
    advice = (
        "A command's output and files must be the same everywhere: keep times, random numbers and "
        "full paths out of them, and round numbers that depend on the processor."
    )
    text = found.text.replace(f"{MADE}/", "", 1)
    return label, found._replace(text=text, advice=advice)


class CommandCall(TypedCall):
    def __init__(
        self,
        future: GridFuture[Any],
        words: tuple[bytes, ...],
        sent: Sequence[Sent],
        key: str,
        output: Output,
    ) -> None:
        """The first that is sent is its input, and the rest are shipped."""
        own, inputs = sent[0].given, [it.input for it in sent if it.input]
        program = os.path.basename(os.fsdecode(words[0]))
        self._label = Label(texts.line(program), texts.line(own.name))
        title = " on ".join(self._label)
        super().__init__(title, future, own.fingerprint.size_bytes, inputs, sent)
        self.reword = _reword
        self.name, self._words, self._key, self._output = own.name, words, key, output

    def labels(self) -> list[Label]:
        return [self._label]

    def given(self) -> None:
        """A suspect folder is made again, so none is left to be named."""

    def _command(self) -> Command:
        given = tuple(cast(Sent, it).file() for it in self.packed().holders)
        return Command(self._words, given, self.future._options.time_limit or 0.0)

    @staticmethod
    def work(calls: Sequence[Call], blank: Work) -> Work:
        own = cast(Sequence[CommandCall], calls)
        own[0].future._driver.results.post(own[0]._note_started, [it.name for it in own])
        key = blake3(" ".join(["commands", *(it._key for it in own)]).encode()).digest()
        commands = tuple(it._command() for it in own)
        return dataclasses.replace(blank, commands=commands, plain=True, key=key)

    def _note_started(self, names: Sequence[str]) -> None:
        """Workers know a batch by its key, so a later run must make the same batch to get it."""
        with suppress(Error):  # it would only be run again
            self._output.records.note_started(names)

    @staticmethod
    def deliver(calls: Sequence[Call], arrival: Arrival) -> bool:
        """The workers keep the value until this returns, so a crash here loses nothing."""
        own = cast(Sequence[CommandCall], calls)
        failed: dict[str, Failed] = {}
        try:
            content = arrival.holdings.get(arrival.name, arrival.fingerprint.digest)
            for place, entry in enumerate(outcomes.entries(content, len(own))):
                if why := own[place]._unpack(content, entry):
                    # Standard error is not compared, so it is one agreeing worker's word.
                    stderr = next(filter(None, (it.get(place) for it in arrival.traces)), "")
                    failed[own[place].name] = Failed(why, stderr)
            if failed and arrival.is_lone:
                raise LoneFailure
            keys = {it.name: it._key for it in own if it.name not in failed}
            had, trust = own[0].future._options.checking, own[0].future._trust
            errors = own[0]._output.put(keys, had, trust) if keys else {}
        except Exception as error:
            if arrival.is_lone:
                raise LoneFailure from None
            errors = {it.name: error for it in own if it.name not in failed}
        failed |= {name: Failed(texts.brief(error)) for name, error in errors.items()}
        for call in own:
            call.future._resolve(failed.get(call.name))
        return False

    def _unpack(self, content: Content, entry: outcomes.Entry) -> str:
        """Returns why it has failed, if it has."""
        folder = self._output.new_folder(self._key)
        thing = None
        try:
            if entry.kind is not outcomes.Kind.FILE:  # which would stay in the folder's way
                thing = outcomes.read(content, entry, {}, lambda: folder, plain=True)
        except Error as error:
            thing = error
        if not isinstance(thing, Exception):
            if entry.kind is outcomes.Kind.WITH_FILES and is_folder(folder / MADE):
                return ""
            thing = Malformed("its workers agree on something that is no command's result.")
        self._output.new_folder(self._key)
        return texts.brief(thing)
