"""A machine with a valid key, which says whatever it likes."""

import random
from queue import SimpleQueue

import pytest

from nbart import Node, __version__
from nbart.crypto.keys import SecretKey
from nbart.grid.engine.events import Arrived, Fingerprint, Vote
from nbart.grid.exchange import codec
from nbart.grid.exchange.channel import Channel
from nbart.grid.exchange.messages import (
    Enrol,
    Enrolled,
    Join,
    Knock,
    Part,
    Refused,
    Run,
    Voted,
    Welcome,
)
from nbart.grid.loop import Loop
from nbart.grid.pool.invitation import Invitation, enrolment_digest
from tests.grid import packets
from tests.grid.pool.lab import Pool
from tests.grid.scenes import wait_for


class Stranger:
    def __init__(self, driver, key):
        self.node, self.loop = Node("x", bind=None, key=key), Loop("stranger")
        self._heard = SimpleQueue()
        self.channel = Channel(self.node, driver, self.loop, packets.ALL, self._hear, print)
        self.loop.start()

    def _hear(self, heard):
        for message in heard.messages:
            self._heard.put(message)

    def wait_for(self, *kinds):
        while not isinstance(message := self._heard.get(timeout=60), kinds):
            pass
        return message

    def join(self, endpoint=""):
        self.channel.session = self.wait_for(Welcome).session
        self.channel.send([Join(__version__, 1, endpoint, "host", {})])

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.node.close(wait=False)
        self.loop.stop()


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    with Pool(tmp_path_factory.mktemp("pool")) as pool:
        for owner in "abc":
            pool.add(owner)
        yield pool


@pytest.fixture(scope="module")
def grid(pool):
    with pool.grid(present=3, grace=1, kind=lambda _: "any") as grid:
        yield grid


def enrol(pool, owner, key, public=None):
    invitation = Invitation.parse(pool.invite(owner))
    digest = enrolment_digest(invitation.pool.key, str(invitation.key.public))
    with Stranger(invitation.pool, invitation.key) as stranger:
        stranger.channel.send([Enrol(str(public or key.public), key.sign(digest))])
        return invitation.pool, stranger.wait_for(Enrolled, Refused)


def state_of(grid, name):
    return next((worker.state for worker in grid.status() if worker.name == name), None)


@pytest.mark.long
def test_a_key_that_shares_a_half_with_another_is_not_enrolled(pool, grid):
    key = SecretKey.generate()
    taken = type(key.public).parse(grid._driver.members.roll.workers["w0"].key)
    _, answer = enrol(pool, "x", key, type(key.public)(key.public.verify_key, taken.curve_key))
    assert "knows this home's key already" in answer.why
    assert state_of(grid, "w0") == "idle"


def test_an_invitations_key_cannot_join(pool, grid):
    invitation, before = Invitation.parse(pool.invite("x")), grid.workers
    with Stranger(invitation.pool, invitation.key) as stranger:
        wait_for(lambda: stranger.channel.link.heard)
        stranger.channel.send([Join(__version__, 1, "", "host", {})])
        wait_for(lambda: not stranger.node.connected(invitation.pool))
    assert grid.workers == before


@pytest.mark.long
def test_the_driver_does_not_dial_a_worker_that_listens(pool, grid):
    driver, answer = enrol(pool, "listener", key := SecretKey.generate())
    with Stranger(driver, key) as stranger:
        stranger.join("tcp://127.0.0.1:1")
        wait_for(lambda: state_of(grid, answer.name))
        grid.run(bytes, 1, producers=["w0", "w1", answer.name])
        assert not grid._driver.exchange.node._loop.peers._transport._board.dials
    wait_for(lambda: state_of(grid, answer.name) == "gone")


@pytest.mark.long
def test_an_endpoint_that_the_others_could_not_read_is_turned_down(pool, grid, caplog):
    driver, answer = enrol(pool, "garbler", key := SecretKey.generate())
    with Stranger(driver, key) as stranger:
        stranger.join("tcp://[1%lo]:1")
        wait_for(lambda: state_of(grid, answer.name) or "is left out" in caplog.text)
        assert list(grid.map(abs, range(8))) == list(range(8))
        assert not state_of(grid, answer.name)


@pytest.mark.long
def test_a_worker_that_does_not_take_its_orders_stays_out(pool, grid):
    driver, answer = enrol(pool, "deaf", key := SecretKey.generate())
    with Stranger(driver, key) as stranger:
        stranger.join()
        wait_for(lambda: state_of(grid, answer.name))
        members = grid._driver.members

        def overload():
            members.present[answer.name].channel.link._sent_bytes += 2**26
            members.order(answer.name, Part("nobody"))

        members.loop.post(overload)
        wait_for(lambda: not stranger.node.connected(driver))
        assert state_of(grid, answer.name) == "gone"


@pytest.mark.long
def test_votes_from_before_and_after_a_restart_are_one_vote(pool, grid):
    driver, answer = enrol(pool, "twice", key := SecretKey.generate())
    with Stranger(driver, key) as stranger:
        stranger.join()
        wait_for(lambda: state_of(grid, answer.name))
        futures = [grid.submit(lambda n: __import__("time").sleep(1) or n, n) for n in range(4)]
        lie = Voted(stranger.wait_for(Run).task, Vote((Fingerprint(1, bytes(32)),)), {})
        for _ in range(3):
            stranger.channel.send([lie, lie, Arrived(lie.task, "w0")])
            stranger.channel.send([Knock()])
            stranger.join()
        assert [future.result() for future in futures] == [0, 1, 2, 3]
    wait_for(lambda: state_of(grid, answer.name) == "gone")


@pytest.mark.long
def test_no_notices_that_can_be_read_stop_the_engine_or_change_a_result(pool, grid):
    rng = random.Random(2)
    driver, answer = enrol(pool, "babbler", key := SecretKey.generate())
    prefix = grid._driver.options.prefix
    names = [f"{prefix}task{number}" for number in range(40)] + ["", "w0", "driver", answer.name]

    def babble():
        sample = rng.choice(packets.SAMPLES[12:21])
        texts = {k: rng.choice(names) for k, v in vars(sample).items() if isinstance(v, str)}
        return type(sample)(**vars(sample) | texts)

    with Stranger(driver, key) as stranger:
        stranger.join()
        for number in range(10):
            kept = grid.keep(list, range(number))
            total = grid.submit(sum, kept)
            for _ in range(8):
                stranger.channel.send([babble() for _ in range(20)])
            assert total.result() == sum(range(number))
        stranger.channel.link.send(codec.encode(stranger.channel.session, [Knock()]) + b"\xff")
        wait_for(lambda: state_of(grid, answer.name) == "gone")
    assert not any(worker.outvoted for worker in grid.status() if worker.domain in "abc")
