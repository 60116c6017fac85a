"""Which workers can connect with each other.

A transfer pays a producer only if its consumers hear from it, so each pair is probed before a
transfer relies on it. One worker's word that a pair is connected is enough: if that is a lie, the
liar has only withheld its own part, which a transfer tolerates. To route around a pair takes the
word of both, or that neither has said otherwise in time.
"""

from nbart.grid.engine.core.records import Pair, Value, Worker
from nbart.grid.engine.core.state import State
from nbart.grid.engine.effects import Probe, Warn
from nbart.grid.engine.notes import CannotConnect


def may_dial(one: Worker, other: Worker) -> bool:
    return one.listens or other.listens or one.name == other.name


def may_reach(one: Worker, other: Worker) -> bool:
    """Unless it is known that they cannot connect."""
    pair = one.pairs.get(other.name)
    return may_dial(one, other) and not (pair and pair.connected is False)


def connected(state: State, one: Worker, other: Worker, value: Value) -> bool | None:
    """None until a probe has found out. The value is reviewed then."""
    if one is other or one is state.driver or other is state.driver:
        return True
    if not may_dial(one, other):
        return False
    pair = one.pairs.get(other.name) or _new_pair(state, one, other)
    if pair.connected is None:
        waiting = state.awaiting_probes.setdefault(pair, {})
        value.probes += value not in waiting
        waiting[value] = None
    elif not pair.connected and state.now >= pair.retry_at:  # the network may have been mended
        _probe(state, pair)
    return pair.connected


def doubt(state: State, one: Worker, other: Worker) -> None:
    """One of them says that it has no connection with the other. Ask both, but not too often."""
    if one is other or state.driver in (one, other) or not may_reach(one, other):
        return
    pair = one.pairs.get(other.name) or _new_pair(state, one, other)
    if state.now >= pair.probed_at + state.rules.stall_s:
        _probe(state, pair)


def take_answer(state: State, node: Worker, pair: Pair, linked: bool) -> None:
    if linked:  # also when it comes late, as from a worker whose task has held the GIL
        if pair.probing or (pair.connected is False and node.name not in pair.denials):
            _conclude(state, pair, True)
    elif pair.probing and node.name not in pair.denials:
        pair.denials += (node.name,)
        if len(pair.denials) == 2:
            _conclude(state, pair, False)


def review(state: State, pair: Pair) -> None:
    if pair.probing and state.now >= pair.probed_at + state.rules.stall_s:
        _conclude(state, pair, False)


def forget(state: State, worker: Worker) -> None:
    for pair in worker.pairs.values():
        del (pair.other if pair.one is worker else pair.one).pairs[worker.name]
        _end_probe(state, pair)
    worker.pairs.clear()


def _new_pair(state: State, one: Worker, other: Worker) -> Pair:
    pair = one.pairs[other.name] = other.pairs[one.name] = Pair(one, other)
    _probe(state, pair)
    return pair


def _probe(state: State, pair: Pair) -> None:
    if not pair.probing:
        pair.probing, pair.probed_at, pair.denials = True, state.now, ()
        state.timers.wake(pair, state.now + state.rules.stall_s)
        state.do(Probe(pair.one.name, pair.other.name))


def _conclude(state: State, pair: Pair, linked: bool) -> None:
    pair.connected = linked
    _end_probe(state, pair)
    if linked:
        pair.failures = 0
        return
    certain = len(pair.denials) == 2
    wait_s = state.rules.redial_s if certain else state.rules.stall_s
    pair.retry_at = state.now + wait_s * 2.0 ** min(pair.failures, 30)
    pair.failures += 1
    one, other = sorted((pair.one, pair.other), key=lambda worker: worker.order)
    # Each warning has a place that none before it has had, so their number grows slowly.
    if certain and sum(state.is_news(CannotConnect, worker.place) for worker in (one, other)):
        state.do(Warn(CannotConnect(one.name, other.name)))


def _end_probe(state: State, pair: Pair) -> None:
    pair.probing = False
    state.timers.cancel(pair)
    for value in state.awaiting_probes.pop(pair, ()):
        value.probes -= 1
        if not (value.probes and pair.connected):
            state.review(value)
