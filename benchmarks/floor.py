"""The least that one small transfer can take until it is consumed, on the same CURVE sockets.

Only the coding, signatures, checks, files and syncs that the protocol asks for, in a straight line
on one thread. It has no terms, parser, state machine, timer, report or observer, and its log lines
are not encoded. A consumer stops at the first B blocks.
"""

import os
import pickle
import time
from pathlib import Path
from types import SimpleNamespace

from benchmarks import baselines
from benchmarks.crew import Crew, each
from nbart.coding import stripes
from nbart.crypto.hashes import tagged_hash
from nbart.crypto.signatures import Signer, verify
from nbart.model.layout import Layout
from nbart.model.manifest import block_hasher, receipt_signer
from nbart.model.shape import Shape
from nbart.store import files


class Floor:
    def __init__(self, crew: Crew, shape: Shape, folder: Path) -> None:
        self._crew, self._shape = crew, shape
        baselines.connect(crew)
        each([*crew.producers, *crew.consumers], _prepare, folder)

    def transfer(self, value: Path | bytes, settle_s: float) -> float:
        """Seconds until the last consumer has the value."""
        crew, digest = self._crew, os.urandom(32)
        for consumer in crew.consumers:
            consumer.start(_consume, digest, self._shape, value)
        time.sleep(settle_s)
        started = time.monotonic()
        for block, producer in enumerate(crew.producers):
            producer.start(_produce, digest, self._shape, value, block)
        consumed = max(consumer.result() for consumer in crew.consumers)
        for producer in crew.producers:
            producer.result()
        each(crew.consumers, _check, self._shape, value)
        return consumed - started


def _prepare(own: SimpleNamespace, folder: Path) -> None:
    own.signer, own.folder = Signer(os.urandom(32)), folder / own.name
    own.folder.mkdir(parents=True)
    own.ahead = os.open(own.folder / "ahead", os.O_WRONLY | os.O_CREAT | os.O_APPEND)


def _keep(own: SimpleNamespace, digest: bytes, contents: dict[str, bytes]) -> None:
    """As a busy node does: one sync, and then the transfer's own files."""
    os.write(own.ahead, b"".join(contents.values()))
    os.fsync(own.ahead)
    os.mkdir(folder := f"{own.folder}/{digest.hex()}")
    for name, content in contents.items():
        with open(f"{folder}/{name}", "wb", buffering=0) as file:
            file.write(content)


def _in(blocks: dict[int, bytes]) -> tuple[stripes.BlockIO, stripes.BlockIO]:
    def read(block: int, _: int, row: memoryview) -> None:
        row[:] = blocks[block]

    return read, lambda block, _, row: blocks.update({block: bytes(row)})


def _produce(
    own: SimpleNamespace, digest: bytes, shape: Shape, value: Path | bytes, block: int
) -> None:
    data = value.read_bytes() if isinstance(value, Path) else value
    layout = Layout(len(data), shape.blocks)
    size = layout.block_bytes
    blocks = {b: data[b * size : (b + 1) * size] for b in range(shape.blocks)}
    manifest = stripes.encode(digest, shape, layout, *_in(blocks))
    summary = own.signer.sign(tagged_hash("summary", digest, manifest.digest))
    seals = [own.signer.sign(tagged_hash("seal", digest, j)) for j in range(shape.consumers)]
    _keep(own, digest, {"log": summary})
    for outlet, seal in zip(own.outlets, seals, strict=True):
        offer = block, own.signer.verify_key, manifest, summary, seal, blocks[block]
        outlet.send(pickle.dumps(offer))


def _consume(own: SimpleNamespace, digest: bytes, shape: Shape, value: Path | bytes) -> float:
    blocks, fingerprints, log = {}, {}, b""
    for _ in range(shape.blocks):
        block, key, manifest, summary, seal, payload = pickle.loads(own.inlet.recv())
        assert verify(key, tagged_hash("summary", digest, manifest.digest), summary)
        blocks[block], log = payload, log + summary + seal
        fingerprints[block] = block_hasher(digest, block).update(payload).digest()
        assert manifest.lists(block, fingerprints[block])
        assert verify(key, tagged_hash("seal", digest, int(own.name[1:])), seal)
    layout, data = Layout(manifest.value_bytes, shape.blocks), range(shape.blocks)
    fingerprints |= stripes.rebuild(digest, shape, layout, sorted(blocks), *_in(blocks))
    receipt = receipt_signer([fingerprints[b] for b in data]).sign(digest)
    assert verify(manifest.receipt_key, digest, receipt)
    own.value = b"".join(blocks[b] for b in data)
    if isinstance(value, Path):
        files.write(draft := value.with_name(f".{own.name}.part"), own.value)
        files.sync_folder(value.parent)
        _keep(own, digest, {"log": log + receipt, "note": bytes(draft)})
        os.replace(draft, value.with_name(f"{own.name}.copy"))
        files.sync_folder(value.parent)
    else:
        _keep(own, digest, {"log": log + receipt, "value": own.value})
    return time.monotonic()


def _check(own: SimpleNamespace, shape: Shape, value: Path | bytes) -> None:
    for _ in range(shape.producers - shape.blocks):
        own.inlet.recv()
    if isinstance(value, Path):
        output = value.with_name(f"{own.name}.copy")
        assert output.read_bytes() == value.read_bytes()
        output.unlink()
    else:
        assert own.value == value
