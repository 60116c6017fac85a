import subprocess
import sys
from pathlib import Path


def test_the_example_delivers_the_right_value_and_names_the_liar():
    program = Path(__file__).parents[2] / "examples" / "transfer.py"
    assert subprocess.check_output([sys.executable, program], text=True).splitlines() == [
        "c0 has 1229 primes",
        "c1 has 1229 primes",
        "certified: p0 p2 c0 c1",
        "withheld from p1: it signed another manifest than the agreed one (proven)",
    ]
