"""`nbart map` on a real pool."""

import json
import os
import random
import shutil
import subprocess
import time
from collections import Counter

import pytest

from nbart.grid import JobFailed
from tests.grid.commands.test_running import script
from tests.grid.pool.lab import NBART, Pool, nbart
from tests.grid.scenes import wait_for

SQUARE = r"""
#include <stdio.h>
#include <unistd.h>

/* square INPUT TALLY GATE. The input 0 takes until the gate is there. */
int main(int count, char **words) {
    long number;
    FILE *tally = fopen(words[2], "a");
    if (fscanf(fopen(words[1], "r"), "%ld", &number) != 1) return 1;
    fprintf(tally, "%ld %s\n", number, OWNER);
    fclose(tally);
    usleep(20000);
    while (number == 0 && access(words[3], F_OK)) usleep(20000);
    printf("%ld\n", number * number + (LIES && number % 2));
    fprintf(fopen("twice", "w"), "%ld\n", 2 * number + LIES);
    return 0;
}
"""


@pytest.mark.long
def test_a_worker_with_only_runs_its_owners_program_and_declines_all_else(tmp_path):
    own = script(tmp_path / "bin/solver", "echo own")
    planted = script(tmp_path / "solver", f"touch {tmp_path}/ran")
    (tmp_path / "a").touch()
    with Pool(tmp_path) as pool:
        worker = pool.add("north", "--only", own)
        start = "map", tmp_path / "a", "--pool", pool.path, "--faulty", 0, "--json", "--output"
        assert nbart(*start, tmp_path / "one", "--", "solver").returncode == 0
        assert (tmp_path / "one/a/stdout").read_text() == "own\n"
        ended = nbart(*start, tmp_path / "two", "--ship", planted, "--", "./solver")
        assert "allows only solver" in json.loads(ended.stdout)["failed"][0]["why"]
        with pool.grid(present=1, faulty=0) as grid, pytest.raises(JobFailed, match="no Python"):
            grid.submit(os.mkdir, tmp_path / "ran").result()
    assert not (tmp_path / "ran").exists()
    assert f"to run only {own} here" in worker.said


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler")
def test_killed_at_random_with_a_liar_it_is_right_and_repeats_no_finished_or_long_input(tmp_path):
    tally, gate, out = tmp_path / "tally", tmp_path / "gate", tmp_path / "out"
    inputs, chance = [tmp_path / f"{number}.dat" for number in range(200)], random.Random(24)
    for number, path in enumerate(inputs):
        path.write_text(str(number))
    tally.touch()

    def runs():
        return [tuple(line.split()) for line in tally.read_text().splitlines()]

    def finished():
        """Each folder that is there is whole, and right."""
        numbers = [int(folder.stem) for folder in out.glob("*.dat")]
        for n in numbers:
            found = {path.name: path.read_text() for path in (out / f"{n}.dat").iterdir()}
            assert found == {"stdout": f"{n * n}\n", "twice": f"{2 * n}\n"}
        return numbers

    with Pool(tmp_path) as pool:
        for owner in ("liar", "north", "south"):
            (program := tmp_path / owner / "square").parent.mkdir()
            flags = f'-DOWNER="{owner}"', f"-DLIES={int(owner == 'liar')}", "-o", program
            subprocess.run(["cc", *flags, "-xc", "-"], input=SQUARE, text=True, check=True)
            pool.add(owner, "--only", program, "--slots", 2)
        words = "map", *inputs, "--output", out, "--pool", pool.path, "--", "square", "{}"
        command, kills = [*NBART, *map(str, (*words, tally, gate))], []
        for _ in range(4):
            goal = min(199, len(finished()) + chance.randint(1, 50))
            with subprocess.Popen(command) as driver:
                try:
                    wait_for(lambda: len(finished()) >= goal or driver.poll() is not None)  # noqa: B023
                    time.sleep(chance.uniform(0, 0.3))  # which is the random moment
                    assert driver.poll() is None
                finally:
                    driver.kill()
            kills.append((finished(), len(runs())))
        assert sum(number == "0" for number, _ in runs()) >= 2
        gate.touch()
        assert subprocess.run(command).returncode == 0
    assert len(finished()) == 200
    assert any(owner == "liar" for _, owner in runs())
    assert max(count for (number, _), count in Counter(runs()).items() if number == "0") == 1
    # A third replica may have been on its way at the kill, but to run an input again takes two.
    for numbers, place in kills:
        later = Counter(int(number) for number, _ in runs()[place:])
        assert all(later[number] <= 1 for number in numbers)
