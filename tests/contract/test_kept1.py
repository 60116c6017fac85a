"""The first blocks that producers kept are still served. Never regenerate them."""

import re
import shutil
from contextlib import ExitStack
from pathlib import Path

import nbart
from nbart.cli.ports import reserved_ports
from tests.lab import PATIENCE_S


def test_a_late_consumer_still_gets_a_stored_value(tmp_path):
    shutil.copytree(Path(__file__).parent / "kept1", tmp_path, dirs_exist_ok=True)
    path = tmp_path / "cluster.toml"
    with ExitStack() as stack:
        stored = re.findall(r'"tcp://\S+"', path.read_text())
        ports = dict(zip(stored, stack.enter_context(reserved_ports(len(stored))), strict=True))
        for file in (path, *tmp_path.glob("state/*/.kept/t.json")):
            text = re.sub(
                r'"tcp://[^"]+"', lambda it: f'"tcp://127.0.0.1:{ports[it[0]]}"', file.read_text()
            )
            file.write_text(text)
        cluster = nbart.Cluster.load(path)
        nodes = {name: cluster.node(name) for name in ("p0", "p1", "p2", "c1")}
        for node in nodes.values():
            stack.callback(node.close, wait=False)
            node._keeping.resume(lambda terms: terms)  # as a service does at its start
        assert nodes["c1"].consume(cluster.terms("t")).result(PATIENCE_S) == b"hello"
