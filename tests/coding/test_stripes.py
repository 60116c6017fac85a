import itertools
import random

import pytest
import zfec

from nbart.coding import isal, reference, stripes
from nbart.model.layout import Layout
from nbart.model.limits import CHUNK_BYTES
from nbart.model.shape import Shape
from tests.lab import need

DIGEST = bytes(32)


@pytest.fixture(params=["ISA-L", "zfec"])
def coder(request, monkeypatch):
    if request.param == "zfec":
        monkeypatch.setenv("NBART_CODER", "zfec")
    isal.load.cache_clear()
    need(stripes.coder_name() == request.param, request.param)
    yield
    isal.load.cache_clear()


def writer(blocks):
    return lambda block, _, row: blocks.setdefault(block, bytearray()).extend(row)


def reader(blocks):
    def read(block, offset, buffer):
        buffer[:] = blocks[block][offset : offset + len(buffer)]

    return read


def encode(value, shape):
    layout, blocks = Layout(len(value), shape.blocks), {}
    size = layout.block_bytes
    data = [value[i * size : (i + 1) * size].ljust(size, b"\0") for i in range(shape.blocks)]
    manifest = stripes.encode(DIGEST, shape, layout, reader(data), writer(blocks))
    return layout, manifest, blocks, data


def around(*lengths):
    return [length + step for length in lengths for step in (-1, 0, 1)]


@pytest.mark.usefixtures("coder")
@pytest.mark.parametrize(
    "length", [*range(8), *around(3 * 128 * 1024, CHUNK_BYTES, 3 * CHUNK_BYTES)]
)
def test_any_b_blocks_rebuild_the_value(length):
    value, shape = random.Random(length).randbytes(length), Shape(5, 1, 2, 0, 3)
    layout, manifest, blocks, _ = encode(value, shape)
    for have in itertools.combinations(range(5), 3):
        held, rebuilt = {block: blocks[block] for block in have}, {}
        fingerprints = stripes.rebuild(DIGEST, shape, layout, have, reader(held), writer(rebuilt))
        assert b"".join((held | rebuilt)[block] for block in range(3))[:length] == value
        assert all(manifest.lists(block, fingerprints[block]) for block in rebuilt)


@pytest.mark.usefixtures("coder")
@pytest.mark.parametrize(("total", "blocks"), [(1, 1), (3, 1), (4, 4), (16, 11), (255, 128)])
def test_both_coders_write_the_bytes_that_zfec_defines(total, blocks):
    rng, shape = random.Random(total), Shape(total, 1, 0, 0, blocks)
    layout, _, coded, data = encode(rng.randbytes(blocks * 1000 + 7), shape)
    assert [coded[block] for block in range(total)] == list(
        zfec.Encoder(blocks, total).encode(data)
    )
    have, rebuilt = sorted(rng.sample(range(total), blocks)), {}
    stripes.rebuild(DIGEST, shape, layout, have, reader(coded), writer(rebuilt))
    assert rebuilt == {block: data[block] for block in range(blocks) if block not in have}


@pytest.mark.parametrize(
    ("have", "rows"), [((0, 0), [b"a", b"b"]), ((1, 9), [b"a", b"b"]), ((1, 2), [b"", b""])]
)
def test_what_would_hang_or_crash_zfec_never_reaches_it(have, rows):
    with pytest.raises(ValueError, match="blocks"):
        reference.compute(3, have, rows, [0])


def test_an_isal_that_disagrees_with_zfec_is_not_used(monkeypatch):
    monkeypatch.setattr(isal.Isal, "kernel", lambda *_: lambda width: None)
    assert isal.load.__wrapped__() is None
