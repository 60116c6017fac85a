from nbart.model.layout import Layout
from nbart.model.messages import Chunk
from nbart.protocol.downloads import Downloads
from nbart.protocol.effects import Send
from nbart.protocol.events import ChunkStored

LAYOUT = Layout(value_bytes=400, data_blocks=2, chunk_bytes=1)
STEP_S = 0.002


def race(chunk_s):
    """Pull four blocks, each at its own pace, in virtual time, until two are whole."""
    effects, asked, ready = [], [0] * 4, [0.0] * 4
    downloads = Downloads(LAYOUT, effects.append)
    for block in range(4):
        downloads.start(str(block), block)
    taken, now = [0] * 4, 0.0
    while (lacking := 2 - taken.count(LAYOUT.chunks)) > 0:
        downloads.pull(lacking, now)
        for send in (effect for effect in effects if isinstance(effect, Send)):
            block = int(send.to.node)
            if asked[block] == taken[block]:
                ready[block] = now + chunk_s(block, taken[block])
            asked[block] = send.message.offset + send.message.credit
        effects.clear()
        now += STEP_S
        for block in range(4):
            if taken[block] < asked[block] and now >= ready[block] - 1e-9:
                downloads.take(str(block), Chunk(taken[block], bytes(64), b"x"), True, now)
                if downloads.note_stored(ChunkStored(block, taken[block], None)):
                    downloads.drop(str(block))
                taken[block] += 1
                ready[block] = now + chunk_s(block, taken[block])
    return now, taken


def test_data_blocks_come_first_and_the_surplus_is_never_starved():
    seconds, taken = race(lambda block, number: 0.01)
    assert taken[:2] == [200, 200]
    assert all(2 <= count <= 20 for count in taken[2:])
    assert seconds < 2.1


def test_slow_favourites_are_overtaken_even_if_all_are_slow():
    seconds, taken = race(lambda block, number: 0.1 if block < 2 else 0.01)
    assert taken[2:] == [200, 200]
    assert seconds < 2.5


def test_a_favourite_that_stalls_at_its_last_chunk_is_not_waited_for():
    seconds, taken = race(lambda block, number: 1e9 if (block, number) == (0, 199) else 0.01)
    assert taken[0] == 199
    assert seconds < 4.5
