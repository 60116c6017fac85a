"""Results of real libraries, and of real processors that round differently."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

from nbart.grid.agreeing import Tolerance, closeness, difference
from nbart.grid.agreeing.reading import outcomes as parts_of
from nbart.grid.agreeing.reading.data import Data
from nbart.grid.agreeing.reading.parts import MAX_COST
from nbart.grid.exchange import outcomes
from tests.grid.agreeing.outputs import CLOSE, NAMES, output
from tests.grid.values.everyday.digests import samples_of

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize(
    "libraries",
    ["numpy pandas", pytest.param("polars torch", marks=pytest.mark.long)],
)
def test_every_everyday_result_can_be_read(libraries):
    for library in libraries.split():
        for name, make in samples_of(library).items():
            (entry,) = outcomes.entries(content := output(make()), 1)
            assert parts_of.read(Data(content), entry, False, MAX_COST), name


@pytest.mark.long
@pytest.mark.skipif(platform.machine() != "x86_64", reason="it names kernels for x86")
def test_results_of_unlike_blas_kernels_are_close_and_are_advised_a_tolerance(tmp_path):
    folders, kernels = [tmp_path / it for it in ("Prescott", "Haswell")], set()
    for folder in folders:
        folder.mkdir()
        own = {"OPENBLAS_CORETYPE": folder.name, "OMP_NUM_THREADS": "1"}
        command = [sys.executable, "-m", "tests.grid.agreeing.kernels", folder]
        root = Path(__file__).parents[3]
        kernels.add(subprocess.check_output(command, env=os.environ | own, cwd=root))
    if len(kernels) == 1:
        pytest.skip("this NumPy has no choice of kernels")
    pairs = [(it, folders[1] / it.name) for it in folders[0].iterdir()]
    unequal = [pair for pair in pairs if pair[0].read_bytes() != pair[1].read_bytes()]
    assert len(unequal) >= 5
    for pair in unequal:
        found = difference(*pair, 1, NAMES, False)
        assert closeness(*pair, 1, Tolerance(rtol=1e-9, atol=1e-12), False) is CLOSE, found
        assert "rtol=" in found.advice, found
