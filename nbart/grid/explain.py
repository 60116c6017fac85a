"""The engine's notes and faults, in words."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, assert_never

from nbart.grid.engine import notes
from nbart.grid.engine.effects import Cause, Fault, Note, Warn
from nbart.grid.engine.notes import Build, Ending, Harm, Loss
from nbart.model.names import counted, listed

MAX_TRAIT_CHARS = 60

_HARMS = {
    Harm.LIED: "was outvoted in {}",
    Harm.DIFFERED: "was outvoted in {} by other kinds of worker",
    Harm.WITHHELD: "withheld the result of {}",
    Harm.REFUSED: "did not take the agreed result of {} in place of its own",
    Harm.UNASKED: "produced the result of {} without having run it",
    Harm.HUNG: "hung in {}",
    Harm.DIED: "died in {}, which others ran to its end",
    Harm.NEVER_BEGAN: "did not begin {} or the tasks before it, perhaps because of other work",
    Harm.MISBEHAVED: "misbehaved ({})",
}


class Where(NamedTuple):
    """What the driver has found in a dispute's results. Either part may be empty."""

    place: str = ""  # with both values, and no full stop
    advice: str = ""


NOWHERE = Where()


def note(effect: Note | Warn, where: Where = NOWHERE) -> str:
    """`where` says how an outvoted worker's result differs from the agreed one."""
    match about := effect.about:
        case notes.ReplicaFailed(worker, title, why):
            return f"{worker} failed in {title}: {why}"
        case notes.GaveUpOn(worker):
            return f"gave up on {worker}"
        case notes.Harmed():
            return _harmed(about, where) + (
                f": {where.place}. {where.advice}".rstrip() if where.place else ""
            )
        case notes.MixedKinds(one, other, replicas):
            return (
                f"no kind of worker has the {replicas} domains that a team takes, so teams are "
                f"mixed: {_difference(one, other)}. Results in floating point may not agree."
            )
        case notes.FewDomains(count, replicas, faulty):
            return (
                f"the workers are on {counted(count, 'machine')}, and a team takes {replicas} to "
                f"keep its replicas apart. {counted(faulty, 'faulty worker')} is still tolerated, "
                "but a faulty machine is not: its workers could outvote the others. Add machines, "
                "or pass `domain`."
            )
        case notes.CannotConnect(one, other):
            return (
                f"{one} and {other} cannot connect: neither can dial the other, as behind NAT or "
                "a firewall. Values between them pass through the driver."
            )
        case notes.Shortage(wait_s=wait_s):
            limit = f" up to {wait_s:g} s" if wait_s < math.inf else ""
            return f"{_shortage(about)}. Waiting{limit} for more to join."
        case _:
            assert_never(about)


def fault(found: Fault, where: Where = NOWHERE) -> str:
    """`where` says how a dispute's results differ. Without advice, the cause is guessed at."""
    match reason := found.reason:
        case notes.NoAgreement():
            return _no_agreement(reason, found.cause, where)
        case notes.Shortage(wait_s=wait_s):
            return (
                f"{_shortage(reason)}. No more joined within {wait_s:g} s. "
                "Add workers, or tolerate fewer faults."
            )
        case notes.Lost(title):
            return f"the result of {title} is lost: {_loss(reason)}."
        case notes.Raised(title, summary):
            return f"{title} raised {summary or 'an exception'}"
        case _:
            assert_never(reason)


def _harmed(harmed: notes.Harmed, where: Where) -> str:
    text = f"{harmed.worker} {_HARMS[harmed.harm].format(harmed.detail)}"
    # For an outvoted worker, the only advice is for rounding. A place without it is something else.
    if harmed.harm is Harm.DIFFERED and (where.advice or not where.place):
        text += ", which floating point may explain"
    who = "" if harmed.domain is None else f"its domain {harmed.domain} "
    if harmed.benched_s:
        text += f", and {who}is benched for {harmed.benched_s:g} s"
    elif harmed.offences:
        text += f", and {who}is not benched, because the grid has too few others"
    return text + (f" ({harmed.offences} offences so far)" if harmed.offences > 1 else "")


def _shortage(shortage: notes.Shortage) -> str:
    team = counted(shortage.replicas, "domain" if shortage.apart else "worker")
    return (
        f"{shortage.title} takes {team} to tolerate {shortage.faulty} faulty, "
        f"and the grid has {shortage.present}"
    )


def _loss(lost: notes.Lost) -> str:
    if lost.loss is Loss.HOLDERS_LEFT:
        return "all the workers that held it have left the grid"
    if lost.loss is Loss.NOT_REPRODUCED:
        return (
            "all the workers that held it have left the grid, and running it again gave other "
            "bits, which cannot be compared with the lost ones. Submit the call again"
        )
    if lost.loss is Loss.NOT_RECEIVED:
        return f"it did not reach {listed(lost.nodes)}"
    return f"no copy of it came from {listed(lost.nodes) or 'anyone'}{_aside(lost.detail)}"


def _aside(text: str) -> str:
    return f" ({text})" if text else ""


def _no_agreement(reason: notes.NoAgreement, cause: Cause, where: Where) -> str:
    alike = defaultdict(list)
    for trouble in reason.troubles:
        alike[_trouble(trouble)].append(trouble.worker)
    facts = [f"{listed(workers)} {what}" for what, workers in alike.items()]
    if len(reason.camps) > 1:
        facts.insert(0, _disagreement(reason.camps, reason.code, bool(facts), where))
    elif reason.all_raised:
        facts.insert(0, "They all raised, and not the same exception")
    if cause is Cause.TIMED_OUT:
        opening = f"did not end within its time limit of {reason.time_limit_s:g} s"
    elif cause is Cause.DECLINED:
        opening = f"takes {counted(reason.faulty + 1, 'worker')} that can run it, and too few can"
    else:
        opening = f"went wrong on more of its workers than the {reason.faulty} tolerated"
    text = " ".join([f"{reason.title} {opening}.", *(fact.rstrip(".") + "." for fact in facts)])
    return text + ("\n\nOn {}:\n{}".format(*reason.trace) if reason.trace else "")


def _trouble(trouble: notes.Trouble) -> str:
    return {
        Ending.FAILED: f"failed: {trouble.detail}",
        Ending.SILENT: "failed: it does not answer",
        Ending.NEVER_BEGAN: "never began it",
        Ending.LACKED_INPUT: f"failed: it could not get {trouble.input}{_aside(trouble.detail)}",
        Ending.TIMED_OUT: "ran past the time limit",
        Ending.DECLINED: f"declined: {trouble.detail}",
        Ending.WITHHELD: "gave a result that could not be compared, or did not take the agreed one",
    }[trouble.ending]


def _disagreement(
    camps: Sequence[Sequence[Build]], code: str, others_failed: bool, where: Where
) -> str:
    results = "; ".join(listed(build.worker for build in camp) for camp in camps)
    first, *others = (camp[0] for camp in camps)
    other = next((build for build in others if build.kind != first.kind), None)
    fact = f"Its results differ ({results})" + (f": {where.place}" if where.place else "")
    if where.advice:
        kinds = f" The workers are of different kinds: {_difference(first, other)}" if other else ""
        return f"{fact}. {where.advice}{kinds}"
    if other:
        return (
            f"{fact}. Either the {code} is not deterministic, or it depends on floating point, "
            f"which differs between kinds of worker: {_difference(first, other)}. "
            "For floating point, make the workers alike, or round the results"
        )
    if others_failed:
        return f"{fact}. One is a lie, or the {code} is not deterministic"
    return (
        f"{fact}. The likely cause is a {code} that is not deterministic: "
        "look for clocks, random numbers, hash(), the order of sets, and floating point that "
        "depends on the processor or on the number of threads"
    )


def _difference(one: Build, other: Build) -> str:
    found = [
        f"{trait} is {here:.{MAX_TRAIT_CHARS}} on {one.worker} "
        f"and {there:.{MAX_TRAIT_CHARS}} on {other.worker}"
        for trait in {**one.traits, **other.traits}
        if (here := one.traits.get(trait, "absent")) != (there := other.traits.get(trait, "absent"))
    ]
    kinds = f"{one.worker} is {one.kind} and {other.worker} is {other.kind}"
    return "; ".join(found[:4]) or kinds
