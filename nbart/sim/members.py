"""Made-up members. Their keys follow from their names, so they guard nothing."""

from functools import cache, lru_cache

from nbart.crypto.hashes import tagged_hash
from nbart.crypto.keys import SecretKey
from nbart.model.shape import Shape
from nbart.model.terms import Member, Roster, Terms


class _Key(SecretKey):
    def sign(self, digest: bytes) -> bytes:
        return _signature(self, digest)


# Signing is deterministic, and seeds that share a shape and a value sign much the same.
_signature = lru_cache(maxsize=2**17)(SecretKey.sign)


@cache
def key_of(node: str) -> SecretKey:
    return _Key(tagged_hash("simulated-node", node))


@cache
def _member(node: str) -> Member:
    return Member(node, None, str(key_of(node).public))


@lru_cache(maxsize=1024)
def roster_of(shape: Shape, transfer: str = "simulated", shared_nodes: int = 0) -> Roster:
    """p0…, c0… and observer. The first `shared_nodes` producers are consumers too."""
    producers = [_member(f"p{i}") for i in range(shape.producers)]
    consumers = producers[:shared_nodes]
    consumers += [_member(f"c{j}") for j in range(len(consumers), shape.consumers)]
    bounds = shape.faulty_producers, shape.faulty_consumers, shape.blocks
    return Roster(Terms(transfer, producers, consumers, _member("observer"), *bounds))
