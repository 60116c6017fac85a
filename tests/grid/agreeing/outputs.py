"""Results as the outputs of replicas, to be compared."""

import os
from pathlib import Path

from nbart.grid.agreeing import Closeness, Tolerance, closeness, difference
from nbart.grid.exchange import outcomes
from nbart.grid.exchange.holdings import Spool

CLOSE, NEAR, FAR = Closeness.CLOSE, Closeness.NEAR, Closeness.FAR
NAMES = "w0", "w1"
TOLERANCE = Tolerance(rtol=1e-9)
ROUNDS = int(os.environ.get("NBART_FUZZ_ROUNDS", "25"))


def output(*results, plain=False, folder=None, roots=dict):
    """An exception is raised. With a folder, a large output is a file in it."""
    with Spool(folder or Path(), "value", 2**16 if folder else 2**40) as spool:
        writer = outcomes.Writer(spool, plain)
        for result in results:
            if isinstance(result, Exception):
                writer.add_raised(result, {}, Path("/worker"))
            else:
                writer.add_returned(result, {}, roots)
        writer.finish()
        return spool.finish()


def verdict(one, other, tolerance=TOLERANCE, plain=False):
    one, other = output(one, plain=plain), output(other, plain=plain)
    found = closeness(one, other, 1, tolerance, plain)
    assert closeness(other, one, 1, tolerance, plain) is found
    return found


def told(one, other, plain=False, **options):
    outputs = output(one, plain=plain), output(other, plain=plain)
    return difference(*outputs, 1, NAMES, plain, **options)
