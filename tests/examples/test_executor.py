"""The sweep and k-means give, with a liar, what the same functions give in one process."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from examples import kmeans, sweep


def run(module, *arguments):
    command = [sys.executable, Path(module.__file__), "--lying", *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.long
def test_the_sweep_finds_the_best_angles_and_survives_a_bad_input():
    done = run(sweep)
    *best, one, other = done.stdout.splitlines()
    assert best[0] == "drag 0.0: 45 degrees, 163.1 m"  # 40² / 9.81
    throws = [sweep.Throw(angle, 0.1) for angle in range(20, 61)]
    furthest = max(throws, key=sweep.distance_m)
    metres = sweep.distance_m(furthest)
    assert best[3] == f"drag 0.1: {furthest.angle_degrees} degrees, {metres:.1f} m"
    assert {one, other} == {
        "drag -1.0: drag cannot be negative",
        f"drag 1.0: 45 degrees, {sweep.distance_m(sweep.Throw(45, 1.0)):.1f} m",
    }
    (row,) = (line for line in done.stderr.splitlines() if "other manifest" in line)
    assert row.split()[:2] == ["w0", "producer"]


@pytest.mark.long
def test_kmeans_finds_the_centres():
    lines = run(kmeans, "--shards", "2", "--points", "3000").stdout.splitlines()
    shards, centres = [kmeans.load_shard(number, 3000) for number in range(2)], kmeans.FIRST_GUESS
    for _ in range(kmeans.MAX_ROUNDS):
        centres = kmeans.move(centres, [kmeans.assign(shard, centres) for shard in shards])
    assert np.allclose(np.loadtxt(lines), centres, atol=1e-3)
    assert np.allclose(centres, kmeans.TRUE_CENTRES, atol=0.1)
