import dataclasses
import pickle

import pytest

import nbart
from nbart.crypto.keys import SecretKey
from nbart.model.terms import Roster


def member(name, seed=None, endpoint="tcp://127.0.0.1:1"):
    return nbart.Member(name, endpoint, str(SecretKey((seed or name).encode()).public))


P, C, OBSERVER = [member(f"p{i}") for i in range(5)], [member("c0"), member("c1")], member("o")
TERMS = nbart.Terms("t", P, C, OBSERVER, 1, 1)


def test_terms_can_be_pickled_and_are_small():
    assert pickle.loads(pickle.dumps(TERMS)) == TERMS
    assert len(pickle.dumps(TERMS)) < 2000


@pytest.mark.parametrize(
    "change",
    [
        {"name": "u"},
        {"producers": P[::-1]},
        {"consumers": [C[0], member("c1", "another")]},
        {"observer": member("o", "another")},
        {"faulty_producers": 0},
        {"faulty_consumers": 0},
        {"blocks": 3},
    ],
)
def test_every_field_of_the_terms_is_in_their_digest(change):
    assert Roster(dataclasses.replace(TERMS, **change)).digest != Roster(TERMS).digest


def test_a_node_can_move_without_changing_the_digest():
    moved = dataclasses.replace(TERMS, observer=member("o", endpoint="elsewhere:9"))
    assert Roster(moved).digest == Roster(TERMS).digest


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            {"faulty_producers": 3, "blocks": None},
            "5 producers cannot tolerate 3 faulty ones. Add 2",
        ),
        ({"faulty_consumers": 2}, "set faulty_consumers = 1"),
        ({"faulty_producers": -1}, "whole number"),
        ({"faulty_consumers": True}, "whole number"),
        ({"blocks": 5}, "from 1 to 4"),
        ({"blocks": 0}, "from 1 to 4"),
        ({"producers": [*P, P[0]]}, "p0 stands twice"),
        ({"producers": [*P, member("p5", "p0")]}, "p0 and p5 have the same key"),
        ({"observer": member("p0", "another")}, "two different nodes are called p0"),
        ({"producers": ["p0"]}, "nbart.Member"),
        ({"producers": [member(f"p{i}") for i in range(256)]}, "1 to 255 producers"),
        ({"consumers": [member(f"c{i}") for i in range(1001)]}, "1 to 1000 consumers"),
        ({"name": "../up"}, "cannot name a transfer"),
        ({"name": "t\n"}, "cannot name a transfer"),
        ({"name": "t" * 201}, "limit is 200"),
    ],
)
def test_impossible_terms_are_refused_with_the_cause(change, cause):
    with pytest.raises(nbart.UsageError, match=cause):
        dataclasses.replace(TERMS, **change)


@pytest.mark.parametrize("endpoint", ["tcp://*:7400", "tcp://h:0", "h", "ipc://x:1", "h:70000"])
def test_an_endpoint_that_nobody_can_dial_is_refused(endpoint):
    with pytest.raises(nbart.UsageError):
        member("p0", endpoint=endpoint)
