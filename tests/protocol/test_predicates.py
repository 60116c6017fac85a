"""The search for qualifying pairs, against trying every set of consumers."""

from functools import reduce
from itertools import combinations, product
from operator import and_
from random import Random

import pytest

from nbart.model.certificate import Pair
from nbart.model.names import from_mask
from nbart.model.shape import Shape
from nbart.protocol.predicates import Vouches, qualifying_pairs
from nbart.sim.members import roster_of


def outline(n_p, n_c, f_p, f_c):
    return roster_of(Shape(n_p, n_c, f_p, f_c, 1)).outline


def brute_force(terms, rows):
    members = set()
    for chosen in combinations(range(len(rows)), len(rows) - terms.faulty_consumers):
        shared = reduce(and_, (rows[j] for j in chosen))
        if shared.bit_count() >= len(terms.producers) - terms.faulty_producers:
            members |= {*from_mask(terms.producers, shared), *(terms.consumers[j] for j in chosen)}
    return members


def check(terms, rows, known=()):
    vouches = Vouches(terms, tuple(rows))
    pairs = qualifying_pairs(vouches, known)
    members = {member for pair in pairs for member in pair.producers + pair.consumers}
    assert members == brute_force(terms, rows), rows
    for pair in pairs:
        assert len(pair.producers) >= len(terms.producers) - terms.faulty_producers
        assert len(pair.consumers) >= len(terms.consumers) - terms.faulty_consumers
        for consumer in pair.consumers:
            row = rows[terms.consumers.index(consumer)]
            assert set(pair.producers) <= set(from_mask(terms.producers, row))
    return pairs


@pytest.mark.mostly_long
@pytest.mark.parametrize(("n_p", "n_c"), [(1, 1), (1, 4), (2, 3), (3, 3), (3, 4), (4, 3), (5, 2)])
def test_every_evidence_of_a_small_shape_gives_what_brute_force_does(n_p, n_c):
    for f_p, f_c in product(range((n_p + 1) // 2), range(n_c)):
        terms = outline(n_p, n_c, f_p, f_c)
        for rows in product(range(1 << n_p), repeat=n_c):
            check(terms, rows)


def test_growing_evidence_of_larger_shapes_gives_what_brute_force_does():
    rng, overlapping = Random(1), 0
    for _ in range(60):
        n_p, n_c = rng.randint(5, 13), rng.randint(4, 10)
        f_p, f_c = rng.randint(1, (n_p - 1) // 2), rng.randint(1, n_c - 2)
        terms, rows, pairs = outline(n_p, n_c, f_p, f_c), [0] * n_c, ()
        for i, j in rng.sample(list(product(range(n_p), range(n_c))), n_p * n_c):
            rows[j] |= 1 << i
            if sum(row.bit_count() for row in rows) > n_p * n_c / 2:
                check(terms, rows)
                pairs = check(terms, rows, known=pairs)
                overlapping += len(pairs) > 1
    assert overlapping > 100


def test_where_no_pair_is_the_greatest_both_count():
    assert set(check(outline(3, 2, 1, 1), [0b111, 0b011])) == {
        Pair(("p0", "p1", "p2"), ("c0",)),
        Pair(("p0", "p1"), ("c0", "c1")),
    }


def test_enough_vouchers_for_each_member_do_not_make_a_pair():
    assert check(outline(3, 3, 1, 1), [0b011, 0b101, 0b110]) == ()
