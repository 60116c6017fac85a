"""Prints a digest of each sample's bytes: as it is made, and as a later call would return it.

The arguments are a number, which gives this process a history of its own, and the libraries.
"""

import hashlib
import importlib
import json
import random
import sys
import warnings

import numpy as np

from nbart.grid import values


def samples_of(library):
    return importlib.import_module(f"tests.grid.values.everyday.of_{library}").SAMPLES


def litter(draw):
    """NumPy keeps small blocks for itself, so MALLOC_PERTURB_ does not reach them."""
    byte = draw.randrange(256)
    blocks = [np.full(size, byte, "u1") for size in range(1, 1025)]
    return draw.sample(blocks, 20)


def digests(make):
    first = values.dumps(make())
    second = values.dumps(values.loads(first))
    return [hashlib.sha256(each).hexdigest() for each in (first, second)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    draw, found, kept = random.Random(sys.argv[1]), {}, []
    for library in sys.argv[2:]:
        samples = samples_of(library)
        for name in draw.sample(list(samples), len(samples)):
            kept.append(litter(draw))
            found[f"{library}: {name}"] = digests(samples[name])
    print(json.dumps(found))
