"""`make demo`: a real pool with a liar, which leaves nothing behind."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import psutil
import pytest

from examples import pool
from tests.grid.scenes import wait_for


@contextmanager
def demo(folder, *words):
    """Afterwards, it checks that each process and file of the demo has gone."""
    environment = os.environ | {"TMPDIR": str(folder)}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, pool.__file__, *words]
    with subprocess.Popen(command, env=environment, process_group=0, **options) as process:
        try:
            yield process
        finally:
            process.terminate()

    def is_its_own(other):
        return (other.info["environ"] or {}).get("TMPDIR") == str(folder)

    wait_for(lambda: not any(map(is_its_own, psutil.process_iter(["environ"]))))
    assert list(folder.iterdir()) == []


@pytest.mark.long
def test_the_liar_is_named_and_the_ledger_pays_the_rest(tmp_path):
    with demo(tmp_path) as process:
        out, err = process.communicate()
    assert process.returncode == 0, err
    assert "There are 5,761,455 primes below 100,000,000." in out
    assert f"Caught lying: {pool.CHEAT}." in out
    rows = (line.split() for line in out.partition("--by owner\n")[2].splitlines())
    credit = {row[0]: int(row[2]) for row in rows if row and row[0] in pool.OWNERS}
    assert (credit.pop(pool.CHEAT), len(credit), all(credit.values())) == (0, 3, True)
    assert sum(credit.values()) >= 2 * 100


@pytest.mark.long
def test_ctrl_c_leaves_nothing_behind(tmp_path):
    with demo(tmp_path, "--watch") as process:
        assert "The live page is at" in process.stderr.readline()
        assert any("was outvoted" in line for line in process.stderr)
        os.killpg(process.pid, signal.SIGINT)
        _, err = process.communicate()
    assert (process.returncode, "Traceback" in err) == (130, False)
