"""The numbers of a transfer: the paper's bounds, and who sends a block to whom."""

from dataclasses import dataclass
from functools import lru_cache

from nbart.errors import UsageError
from nbart.model.limits import MAX_CONSUMERS, MAX_PRODUCERS
from nbart.model.names import counted


@dataclass(frozen=True)
class Shape:
    """N_P, N_C, F_P, F_C and B. Only shapes within the bounds can be made."""

    producers: int
    consumers: int
    faulty_producers: int
    faulty_consumers: int
    blocks: int

    @classmethod
    def of(
        cls,
        producers: int,
        consumers: int,
        faulty_producers: int,
        faulty_consumers: int,
        blocks: int | None = None,
    ) -> "Shape":
        """B defaults to N_P − F_P, which moves the fewest bytes."""
        if blocks is None:
            blocks = max(1, producers - _whole("faulty_producers", faulty_producers))
        return cls(producers, consumers, faulty_producers, faulty_consumers, blocks)

    def __post_init__(self) -> None:
        for field, number in vars(self).items():
            _whole(field, number)
        f_p, f_c = self.faulty_producers, self.faulty_consumers
        _check_role("producer", self.producers, MAX_PRODUCERS, f_p, per_fault=2)
        _check_role("consumer", self.consumers, MAX_CONSUMERS, f_c, per_fault=1)
        if not 1 <= self.blocks <= self.producers - f_p:
            raise UsageError(
                f"blocks = {self.blocks} cannot work with {counted(self.producers, 'producer')}, "
                f"{f_p} of them faulty. Choose from 1 to {self.producers - f_p}, or leave it out."
            )

    def shortfall(self, coalition_producers: int, coalition_consumers: int) -> tuple[int, int]:
        """How many more producers and consumers it takes to withstand such a coalition."""
        x = _whole("coalition_producers", coalition_producers)
        y = _whole("coalition_consumers", coalition_consumers)
        f_p, f_c = self.faulty_producers, self.faulty_consumers
        return max(0, max(f_p, x) + f_p + 1 - self.producers), max(0, f_c + y + 1 - self.consumers)

    def check_coalition(self, producers: int, consumers: int) -> None:
        more = zip(self.shortfall(producers, consumers), ("producer", "consumer"), strict=True)
        if add := [counted(count, role) for count, role in more if count]:
            raise UsageError(
                f"{counted(self.producers, 'producer')} and {counted(self.consumers, 'consumer')} "
                f"cannot withstand a coalition of {counted(producers, 'producer')} and "
                f"{counted(consumers, 'consumer')} beside the faulty ones. "
                f"Add {' and '.join(add)}, or name a smaller coalition."
            )

    @lru_cache(maxsize=1024)  # noqa: B019 (a shape is five numbers)
    def prodset(self, consumer: int) -> tuple[int, ...]:
        """The B + F_P producers that send this consumer their blocks (section 3.2)."""
        size = self.blocks + self.faulty_producers
        return tuple(sorted((consumer * size + k) % self.producers for k in range(size)))

    @lru_cache(maxsize=1024)  # noqa: B019
    def conset(self, producer: int) -> tuple[int, ...]:
        """The consumers to which this producer sends its block: the inverse of `prodset`."""
        size = self.blocks + self.faulty_producers
        return tuple(
            j for j in range(self.consumers) if (producer - j * size) % self.producers < size
        )


def _whole(field: str, number: int) -> int:
    if type(number) is not int or number < 0:
        raise UsageError(f"{field} must be a whole number, 0 or more. It is {number!r}.")
    return number


def _check_role(role: str, count: int, most: int, faulty: int, per_fault: int) -> None:
    if not 1 <= count <= most:
        raise UsageError(f"a transfer takes from 1 to {most} {role}s. This one has {count}.")
    if (short := per_fault * faulty + 1 - count) > 0:
        raise UsageError(
            f"{counted(count, role)} cannot tolerate {counted(faulty, 'faulty one')}. "
            f"Add {counted(short, role)}, or set faulty_{role}s = {(count - 1) // per_fault}."
        )
