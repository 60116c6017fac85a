"""A run in words, one line for each thing that a host hears, does or suffers."""

from dataclasses import fields, is_dataclass

from nbart.model.certificate import Certificate
from nbart.model.layout import Layout
from nbart.model.manifest import Manifest
from nbart.protocol.effects import Effect, Judge, Log, Send
from nbart.protocol.events import Event, Received, Started
from nbart.sim.world.host import Host, Watcher
from nbart.sim.world.world import World

_UNREADABLE = ("signature", "share", "seal", "receipt", "fingerprint", "terms", "log")


class Trace(Watcher):
    def __init__(self, world: World, lines: list[str], named: bool) -> None:
        """Adds to `lines`, with the transfer's name in each if `named`."""
        self._world, self._lines = world, lines
        self._name = f"{world.roster.transfer:<11}  " if named else ""

    def event(self, host: Host, event: Event) -> None:
        if isinstance(event, Received):
            terms = "" if event.terms_digest == self._world.roster.digest else ", under other terms"
            self.note(host, f"hears {_brief(event.message)} from {event.sender.node}{terms}")
        elif not isinstance(event, Started):
            self.note(host, f"gets {_brief(event)}")

    def effect(self, host: Host, effect: Effect) -> None:
        if isinstance(effect, Send):
            self.note(host, f"sends {_brief(effect.message)} to {effect.to.node}")
        elif isinstance(effect, Log):
            self.note(host, f"logs {_brief(effect.record)}")
        else:
            self.note(host, f"does {'Judge' if isinstance(effect, Judge) else _brief(effect)}")

    def note(self, host: Host, text: str) -> None:
        role, node = host.party
        self._lines.append(f"{self._world.agenda.now:9.4f}  {self._name}{role} {node:<8}  {text}")


def _brief(thing: object) -> str:
    if isinstance(thing, Manifest):
        return _brief(thing.digest)
    if isinstance(thing, Certificate):
        names = " ".join((*thing.certified_producers, *thing.certified_consumers))
        return f"Certificate({thing.outcome}: {names})"
    if isinstance(thing, bytes):
        return thing[:3].hex()
    if isinstance(thing, dict | tuple):
        return f"[{' '.join(map(_brief, thing))}]"
    if not is_dataclass(thing):
        return str(thing)
    shown = (
        f"{field.name}={_brief(value)}"
        for field in fields(thing)
        if field.repr
        and field.name not in _UNREADABLE
        and (value := getattr(thing, field.name)) not in ((), {}, None)
        and not isinstance(value, Layout)
    )
    return f"{type(thing).__name__}({', '.join(shown)})".removesuffix("()")
