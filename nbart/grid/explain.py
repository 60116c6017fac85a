"""The engine's notes and faults, in words."""

from nbart.grid.engine.effects import Fault, Note, Warn


def note(effect: Note | Warn) -> str:
    return effect.text


def fault(found: Fault) -> str:
    return found.text
