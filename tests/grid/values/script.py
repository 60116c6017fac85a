"""A user's script. It prints what each of its calls gave on a real grid, as JSON."""

import copyreg
import functools
import json
import numbers
import os
import subprocess
import sys
import threading
from pathlib import Path

from nbart.grid import Grid, scratch


@functools.cache
def ways(steps):
    return 1 if steps < 2 else ways(steps - 1) + ways(steps - 2)


@functools.lru_cache(maxsize=7, typed=True)
def kind_of(thing):
    return type(thing).__name__


@functools.singledispatch
def size(thing):
    return 0


@size.register
def _(thing: list):
    return sum(map(size, thing))


@size.register
def _(thing: numbers.Real):
    return 1


cached_size = functools.cache(size)


class Square:
    def __init__(self, side):
        self.side = side

    @functools.cached_property
    def area(self):
        return [self.side**2]

    @functools.singledispatchmethod
    def grown(self, by):
        return "how?"

    @grown.register
    def _(self, by: int):
        return Square(self.side + by)

    @staticmethod
    @functools.cache
    def unit():
        return Square(1)


class Timed:
    def __init__(self, answer):
        self.answer, self.process = answer, os.getpid()


class Busy(Exception):
    def __init__(self, text):
        super().__init__(text)
        self.lock = threading.Lock()


def timed_again(answer):
    return Timed(answer)


def solve():
    subprocess.run(["cat", scratch() / "mesh.in"], check=True, capture_output=True, text=True)


def refuse():
    raise Busy("later")


def handle():
    import installed

    return installed.Handle("a")


def main(grid, folder):
    def call(function, *args):
        return grid.submit(function, *args).result(60)

    yield "cache", call(ways, 60)
    yield "lru_cache", call(lambda: (kind_of(1), kind_of(1.0), kind_of.cache_parameters()))
    yield "singledispatch", call(size, [1, [2.5, "x"]])
    yield "wrapped dispatcher", call(lambda: (cached_size(1), cached_size.dispatch(list)([1, 1])))
    yield "returned", call(lambda: ways)(5), call(lambda: size)([1])
    yield "cached_property", call(lambda it: (it.area, it.area is it.area), Square(3))
    yield "singledispatchmethod", call(lambda: Square.unit().grown(2)).side

    copyreg.pickle(Timed, lambda it: (timed_again, (it.answer,)))
    copyreg.pickle(Busy, lambda it: (Busy, it.args))
    yield "copyreg", call(Timed, 1).answer, call(lambda it: [it], grid.keep(Timed, 2))[0].answer
    yield "copyreg for an exception", repr(grid.submit(refuse).exception(60))

    import installed

    yield "not registered", type(grid.submit(handle).exception(60)).__name__
    copyreg.pickle(installed.Handle, lambda it: (Timed, (it.name,)))
    yield "copyreg for an imported class", type(found := call(handle)) is Timed, found.answer

    error = grid.submit(solve).exception(60)
    yield "scratch", type(error).__name__, str(error.cmd[1]), "<scratch>/mesh.in" in error.stderr

    import dask.array as da

    hidden = da.ma.masked_greater(da.arange(4), 1)
    yield "masked in a graph", grid.compute(hidden)[0].data.tolist()

    sys.path.append(str(folder))
    from lacking import tools

    advice = str(grid.submit(tools.twice, 2).exception(60))
    exec(advice[advice.index("import cloudpickle") :].splitlines()[0].removesuffix("."))
    yield "advice", call(tools.twice, 2)


if __name__ == "__main__":
    with Grid(3, progress=False) as grid:
        print(json.dumps({name: found for name, *found in main(grid, Path(sys.argv[1]))}))
