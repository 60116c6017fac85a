"""Count words with MapReduce, on a grid whose mappers may lie.

    python examples/wordcount.py FILE... [--grid local|ipyparallel|parsl|dask] [--lying-mappers N]

It starts the grid on loopback and prints WORD<TAB>COUNT lines, the commonest first. The files are
UTF-8, and words are what `str.split()` gives. Progress and the ledger go to standard error.
"""

import argparse
import codecs
import logging
import os
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import nbart
from nbart.grid import Grid, current_worker

SPLIT_BYTES = 8 * 1024 * 1024


class Split(NamedTuple):
    path: Path
    start: int
    length: int


def count_words(split: Split, liars: tuple[str, ...] = ()) -> Counter[str]:
    with split.path.open("rb") as file:
        file.seek(split.start)
        counts = Counter(file.read(split.length).decode().split())
    if current_worker() in liars:
        counts.update(f"{current_worker()}-was-here-{k}" for k in range(100))
    return counts


def add(word: str, counts: Iterator[int]) -> int:
    return sum(counts)


def splits_of(path: Path, split_bytes: int = SPLIT_BYTES) -> Iterator[Split]:
    """Pieces that end at ASCII white space, which is inside no word and no character."""
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a plain file, and each mapper must be able to read it.")
    with path.open("rb") as file:
        head = file.read(1024)
        if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or (
            head.count(0) > len(head) / 3
        ):
            raise ValueError(f"{path} looks like UTF-16 or UTF-32. Convert it to UTF-8.")
        start = file.seek(len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0)
        while piece := file.read(split_bytes) + _rest_of_word(file):
            try:
                piece.decode()
            except UnicodeDecodeError as error:
                where = start + error.start
                raise ValueError(f"{path} is not UTF-8, at byte {where}. Convert it.") from None
            yield Split(path.absolute(), start, len(piece))
            start = file.seek(start + len(piece))


def _rest_of_word(file: BinaryIO) -> bytes:
    rest = bytearray()
    while more := file.read(4096):
        if space := re.search(rb"\s", more):
            return bytes(rest + more[: space.end()])
        rest += more
    return bytes(rest)


# Each of these gives what `Grid` takes. In real use, that is the client you already have.


@contextmanager
def local(workers: int, folder: str) -> Iterator[Any]:
    yield workers


@contextmanager
def ipyparallel(workers: int, folder: str) -> Iterator[Any]:
    from ipyparallel import Cluster

    with Cluster(
        n=workers,
        profile_dir=folder,
        controller_ip="127.0.0.1",
        controller_location="127.0.0.1",
        log_level=logging.ERROR,
    ) as client:
        try:
            yield client
        finally:
            client.close()


@contextmanager
def parsl(workers: int, folder: str) -> Iterator[Any]:
    from parsl import Config, HighThroughputExecutor
    from parsl.providers import LocalProvider

    # Parsl starts its helpers by name, and they lie beside this interpreter.
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    executors = [
        HighThroughputExecutor(
            label=f"worker{k}",
            address="127.0.0.1",
            max_workers_per_node=1,
            provider=LocalProvider(init_blocks=1, min_blocks=1, max_blocks=1),
        )
        for k in range(workers)
    ]
    yield Config(executors, run_dir=folder, usage_tracking=0, initialize_logging=False)


@contextmanager
def dask(workers: int, folder: str) -> Iterator[Any]:
    from dask import config
    from distributed import Client, LocalCluster

    with (
        # Dask would give its workers one hash seed, which separate machines do not share.
        config.set({"distributed.nanny.pre-spawn-environ.PYTHONHASHSEED": "random"}),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=folder,
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


GRIDS = {start.__name__: start for start in (local, ipyparallel, parsl, dask)}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Count words on a grid whose mappers may lie.")
    parser.add_argument("files", metavar="FILE", nargs="+", type=Path)
    parser.add_argument("--grid", choices=GRIDS, default="local")
    option = partial(parser.add_argument, metavar="N", type=natural)
    option("--lying-mappers", default=0, help="workers that add words of their own")
    option("--faulty", help="faults to tolerate (default: the lying mappers, at least 1)")
    option("--workers", help="(default: twice the faults, and one)")
    parser.add_argument("--logs", metavar="DIR", help="keep the logs here, for `nbart audit`")
    return parser.parse_args()


def natural(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 0 or more")
    return int(text)


def count(options: argparse.Namespace) -> dict[str, int]:
    splits = [split for path in options.files for split in splits_of(path)]
    faulty = max(1, options.lying_mappers) if options.faulty is None else options.faulty
    workers = options.workers or 2 * faulty + 1
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        GRIDS[options.grid](workers, folder) as backend,
        Grid(backend, logs=options.logs) as grid,
    ):
        mapper = partial(count_words, liars=grid.workers[: options.lying_mappers])
        job = grid.mapreduce(mapper, add, splits, combiner=add, faulty=faulty)
        print(grid.ledger(), file=sys.stderr)
    return job.results


def main() -> int:
    options = parse_arguments()
    # Grids print. From here on only `output` reaches standard output.
    output = os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(2, 1)
    try:
        counts = count(options)
    except ModuleNotFoundError as error:
        print(f"wordcount: {error}. Install nbart[{options.grid}].", file=sys.stderr)
        return 2
    except (nbart.Error, OSError, ValueError) as error:
        print(f"wordcount: {error}", file=sys.stderr)
        return 1 if isinstance(error, nbart.TransferFailed) else 2
    except KeyboardInterrupt:
        return 130
    with suppress(BrokenPipeError), output:
        for word in sorted(counts, key=lambda word: (-counts[word], word)):
            output.write(f"{word}\t{counts[word]}\n")
    return 0


if __name__ == "__main__":
    sys.exit(main())
