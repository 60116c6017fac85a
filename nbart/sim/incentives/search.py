"""The search: for each deviation, the Byzantine behaviour that is worst for each member."""

from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import chain, islice
from random import Random

from nbart.errors import UsageError
from nbart.model.names import counted, listed
from nbart.model.shape import Shape
from nbart.model.terms import Roster
from nbart.sim.incentives import byzantine
from nbart.sim.incentives.byzantine import Behaviour
from nbart.sim.incentives.deviations import Deviation, every_deviation, sampled_deviations
from nbart.sim.incentives.game import Game, Play
from nbart.sim.incentives.results import Analysis, Compliance, Finding, Prices, Stake, Verdict
from nbart.sim.incentives.rules import WITHOUT
from nbart.sim.incentives.tactics import NAMES
from nbart.sim.members import roster_of

_DEFAULT_PRICES = Prices()
_SAMPLES = 50
_RANDOM_BEHAVIOURS = 4
_RANDOM_BEHAVIOURS_IF_IT_PAYS = 20  # a sample that misses the punishment raises a false alarm
# A run's time grows with its N_P·N_C links. These keep a full search within half a minute.
_MOST_DEVIATION_LINKS = 6000
_MOST_BEHAVIOUR_LINKS = 12000


def analyse(
    producers: int = 5,
    consumers: int = 3,
    faulty_producers: int = 1,
    faulty_consumers: int = 1,
    blocks: int | None = None,
    *,
    coalition_producers: int = 1,
    coalition_consumers: int = 1,
    prices: Prices = _DEFAULT_PRICES,
    tactics: Collection[str] = (),
    without: str | None = None,
    samples: int | None = None,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Analysis:
    """Look for a deviation that pays, by any coalition up to that size.

    A small shape is searched in full. A large one is sampled from `seed`, and so is any if
    `samples` says how many deviations to try. `tactics` keeps only the deviations made of those
    named. `without` names a rule to take out of the protocol. `progress` is told how many
    deviations are done, and of how many.
    """
    shape = Shape.of(producers, consumers, faulty_producers, faulty_consumers, blocks)
    _check_coalition(shape, coalition_producers, coalition_consumers)
    _check_names("tactic", tactics, NAMES)
    _check_names("rule", [] if without is None else [without], WITHOUT)
    if samples is not None and (type(samples) is not int or samples < 1):
        raise UsageError(f"samples must be a whole number, 1 or more. It is {samples!r}.")

    def wanted(deviations: Iterable[Deviation]) -> Iterator[Deviation]:
        return (d for d in deviations if not tactics or set(d.tactics) <= set(tactics))

    roster, sizes = roster_of(shape), (coalition_producers, coalition_consumers)
    every = None if samples else _if_few(roster, every_deviation(roster, *sizes))
    rng = None if every else Random(seed)
    if rng:
        chosen = list(islice(wanted(sampled_deviations(roster, *sizes, rng)), samples or _SAMPLES))
    else:
        chosen = list(wanted(every or ()))
    if not chosen:
        raise UsageError(f"such a coalition cannot play {listed(tactics)}. Name another tactic.")
    game = Game(roster, prices, without)
    search, findings = _Search(game, rng), []
    for deviation in chosen:
        findings.append(search.judge(deviation))
        if progress:
            progress(len(findings), len(chosen))
    kinds = tuple(sorted(game.kinds_played))
    return Analysis(tuple(findings), seed if rng else None, kinds, game.runs)


def _check_coalition(shape: Shape, producers: int, consumers: int) -> None:
    shape.shortfall(producers, consumers)  # for its check of the numbers: too small a shape is fine
    if not producers and not consumers:
        raise UsageError("the coalition is empty. Give it a producer or a consumer.")
    for role, size, count in (
        ("producer", producers, shape.producers),
        ("consumer", consumers, shape.consumers),
    ):
        if size > count:
            raise UsageError(
                f"a coalition of {counted(size, role)} cannot form among {count}. "
                f"Name at most {count}."
            )


def _check_names(what: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise UsageError(
                f"{name!r:.80} is not a {what}. The {what}s are {listed(known, most=len(known))}."
            )


def _if_few(roster: Roster, deviations: Iterator[Deviation]) -> list[Deviation] | None:
    """All of them, if they can be searched in full."""
    links = roster.shape.producers * roster.shape.consumers
    most = _MOST_DEVIATION_LINKS // links
    listing = list(islice(deviations, most + 1))
    if len(listing) > most:
        return None
    coalitions = dict.fromkeys(deviation.following() for deviation in listing)
    behaviours = chain.from_iterable(byzantine.every_behaviour(roster, c) for c in coalitions)
    return None if any(islice(behaviours, _MOST_BEHAVIOUR_LINKS // links, None)) else listing


class _Tally:
    """What the runs of one deviation have shown so far."""

    def __init__(self, following: dict[str, float]) -> None:
        self.following = following
        self.worst: dict[str, tuple[float, Behaviour]] = {}
        self.runs: dict[Behaviour, Play] = {}
        self.compliance: Compliance = "compliant"

    def add(self, behaviour: Behaviour, run: Play) -> None:
        self.runs[behaviour] = run
        for node in self.following:
            if node not in self.worst or run.utilities[node] < self.worst[node][0]:
                self.worst[node] = run.utilities[node], behaviour
        if run.harm:
            self.compliance = "non-compliant"
        elif run.shirked and self.compliance == "compliant":
            self.compliance = "unseen"

    @property
    def verdict(self) -> Verdict:
        gains = [worst - self.following[node] for node, (worst, _) in self.worst.items()]
        return "pays" if max(gains) > 0 else "loses" if min(gains) < 0 else "ties"

    @property
    def settled(self) -> bool:
        """A minimum only falls, so a loss is final. The compliant must keep NBART 1 to 7 in all."""
        return self.compliance == "non-compliant" and self.verdict == "loses"


class _Search:
    def __init__(self, game: Game, rng: Random | None) -> None:
        """Without `rng` it tries every behaviour."""
        self._game, self._rng = game, rng
        self._following: dict[Deviation, dict[str, float]] = {}

    def judge(self, deviation: Deviation) -> Finding:
        tally = _Tally(self._worst_of_following(deviation.following()))
        self._try(deviation, self._behaviours(deviation), tally)
        if self._rng and tally.compliance == "non-compliant" and tally.verdict == "pays":
            more = self._draw(deviation, self._rng, _RANDOM_BEHAVIOURS_IF_IT_PAYS)
            self._try(deviation, more, tally)
        verdict = tally.verdict
        if verdict == "ties" and self._ever_gains(deviation, tally):
            verdict = "riskless"
        # A run without Byzantine nodes makes the plainest story.
        runs = sorted(tally.runs.items(), key=lambda played: bool(played[0].nodes))
        return Finding(
            deviation.tactics,
            str(deviation),
            tally.compliance,
            verdict,
            tuple(
                Stake(node, tally.following[node], utility, str(behaviour))
                for node, (utility, behaviour) in tally.worst.items()
            ),
            next((f"with {b}, {run.harm}" for b, run in runs if run.harm), None),
            next((f"with {b}, {run.violation}" for b, run in runs if run.violation), None),
            len(runs),
            tally.settled,
        )

    def _try(self, deviation: Deviation, behaviours: Iterable[Behaviour], tally: _Tally) -> None:
        for behaviour in behaviours:
            if behaviour not in tally.runs:
                tally.add(behaviour, self._game.play(deviation, behaviour))
                if tally.settled:
                    return

    def _worst_of_following(self, coalition: Deviation) -> dict[str, float]:
        if coalition not in self._following:
            runs = [self._game.follow(behaviour) for behaviour in self._behaviours(coalition)]
            self._following[coalition] = {
                node: min(run.utilities[node] for run in runs) for node in coalition.members
            }
        return self._following[coalition]

    def _ever_gains(self, deviation: Deviation, tally: _Tally) -> bool:
        return any(
            run.utilities[node] > self._game.follow(behaviour).utilities[node]
            for behaviour, run in tally.runs.items()
            for node in deviation.members
            if run.utilities[node] > tally.following[node]
        )

    def _behaviours(self, deviation: Deviation) -> Iterator[Behaviour]:
        yield from byzantine.likeliest_punishments(self._game.roster, deviation)
        if self._rng:
            yield from self._draw(deviation, self._rng, _RANDOM_BEHAVIOURS)
        else:
            yield from byzantine.every_behaviour(self._game.roster, deviation)

    def _draw(self, deviation: Deviation, rng: Random, count: int) -> Iterator[Behaviour]:
        return (byzantine.random_behaviour(self._game.roster, deviation, rng) for _ in range(count))
