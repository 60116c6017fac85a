"""Which functions a Dask task calls, and what follows from them."""

import gc
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from dask._task_spec import DataNode, Task, _execute_subgraph
from dask.utils import methodcaller

from nbart.errors import UsageError
from nbart.grid.graphs import versions
from nbart.grid.once import Once

STORE = "dask.array.core.load_store_chunk"

# What the `to_*` methods put in a graph. Were Dask to rename one, it would write unchecked.
_WRITERS = frozenset(
    {
        STORE,
        "dask.array.core.load_chunk",  # it reads the target, which is on the driver
        "dask.bag.avro._write_avro_part",
        "dask.bag.core._to_textfiles_chunk",
        "dask.dataframe.io.csv._write_csv",
        "dask.dataframe.io.hdf._pd_to_hdf",
        "dask.dataframe.io.json.write_json_partition",
        "dask.dataframe.io.parquet.core.ToParquetFunctionWrapper",
        "dask.dataframe.io.sql._to_sql_chunk",
    }
)
# The methods with which a frame, an array or a dataset in memory writes itself to a file.
_WRITING_METHODS = frozenset(
    {"to_csv", "to_excel", "to_feather", "to_hdf", "to_json", "to_netcdf", "to_orc"}
    | {"to_parquet", "to_pickle", "to_sql", "to_stata", "to_zarr", "tofile"}
)
# These move from module to module, or come with some releases only.
_OTHER_WRITERS = {
    "dask": {"store_chunk"},
    "numpy": {"save", "savetxt", "savez", "savez_compressed"},
    "pandas": _WRITING_METHODS,
    "xarray": {"_finalize_store", *_WRITING_METHODS},
}
_ENGINES_WRITERS = frozenset({"write_partition", "write_metadata", "aggregate_metadata"})

# These only gather results or wait for them. A name that ends in a dot stands for all inside it.
_GATHERERS = (
    "builtins.list",
    "builtins.tuple",
    "dask._expr.ProhibitReuse._identity",
    "dask._task_spec.",
    "dask.bag.core.reify",
    "dask.dataframe.dask_expr.io.parquet.ToParquetBarrier.",
    "dask.dataframe.io.io._link",
    "dask.dataframe.io.hdf.to_hdf.",
    "dask.dataframe.io.orc.core.to_orc.",
    "dask.graph_manipulation.",
)

_BYPASSES = {
    "distributed.shuffle.": "a peer-to-peer shuffle or rechunk",
    "partd.": "a shuffle on disk",
    "dask.dataframe.shuffle.maybe_buffered_partd.": "a shuffle on disk",
}
_LIBRARIES = frozenset(
    {"dask", "numpy", "pandas", "pyarrow", "xarray", "toolz", "cytoolz"}
    | {"builtins", "functools", "_functools", "itertools", "operator", "_operator"}
)
_ATOMS = frozenset({str, int, float, bool, bytes, slice, type(None)})
# A task's arguments may be a whole partition of data, which is not searched to its end.
_MAX_ITEMS = 1000


@dataclass(frozen=True)
class Functions:
    names: frozenset[str] = frozenset()
    writes: bool = False  # one is a writer of Dask's, or is marked with `once`
    users: bool = False  # one is from outside Dask and the libraries under it
    gathers: bool = True  # all of them only gather

    def __or__(self, other: "Functions") -> "Functions":
        return Functions(
            self.names | other.names,
            self.writes or other.writes,
            self.users or other.users,
            self.gathers and other.gathers,
        )


def check_writers() -> None:
    for writer in _WRITERS:
        module, _, name = writer.rpartition(".")
        if module in sys.modules and not hasattr(sys.modules[module], name):
            raise versions.lacking(writer)


def name_of(function: Any) -> str:
    named = function if isinstance(getattr(function, "__qualname__", 0), str) else type(function)
    return f"{getattr(named, '__module__', None) or 'builtins'}.{named.__qualname__}"


class Finder:
    """Thousands of tasks call the same functions, so it looks into each function once."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, Functions]] = {}  # holds each, so that its id stays
        self._sums: dict[frozenset[int], Functions] = {}

    def in_task(self, task: Any) -> Functions:
        """Those of the tasks inside it too, and those among the arguments."""
        found = {id(function): function for function in _callables(task)}
        if (ids := frozenset(found)) not in self._sums:
            total = Functions()
            for number, function in found.items():
                if number not in self._known:
                    self._known[number] = function, _described(function)
                total |= self._known[number][1]
            self._sums[ids] = total
        return self._sums[ids]


def _callables(thing: Any) -> Iterator[Any]:
    left, things = _MAX_ITEMS, [thing]
    while things:
        thing = things.pop()
        kind = type(thing)
        if kind in _ATOMS:
            continue
        if kind is DataNode:
            things.append(thing.value)
        elif isinstance(thing, Task):
            if thing.func is _execute_subgraph:
                things += (*thing.args[0].values(), *thing.args[3:])
            else:
                things += (thing.func, *thing.args, *thing.kwargs.values())
        elif kind in (list, tuple, set, frozenset, dict):
            items = list(islice(thing.values() if kind is dict else thing, max(left, 0)))
            left -= len(items)
            things[:0] = items  # last, so that short arguments are searched before deep data
        elif callable(thing) and not kind.__module__.startswith("dask._task_spec"):
            yield thing


def _described(function: Any) -> Functions:
    if isinstance(function, partial):
        total = Functions()
        for inner in _callables([function.func, *function.args, *function.keywords.values()]):
            total |= _described(inner)
        return total
    name = name_of(function)
    _refuse_bypass(name)
    if isinstance(function, methodcaller):
        writes = function.method in _WRITING_METHODS
        return Functions(frozenset({f"{name}.{function.method}"}), writes, gathers=False)
    users = _is_users(function)
    writes = _is_writer(function, name)
    if users and isinstance(function, FunctionType):  # two lambdas have one name
        name += f":{function.__code__.co_firstlineno}"
    for inner in _wrapped(function):
        writes = writes or isinstance(inner, Once)
        users = users or _is_users(inner)
    return Functions(frozenset({name}), writes, users, _gathers(name))


def _gathers(name: str) -> bool:
    return any(
        name == start or (start[-1] == "." and name.startswith(start)) for start in _GATHERERS
    )


def _is_users(function: Any) -> bool:
    """A library's method counts if it is bound to an object, such as a generator of numbers."""
    if isinstance(function, MethodType | BuiltinFunctionType):
        owner: object = function.__self__
        if not isinstance(owner, type | ModuleType | None):
            return True
    return name_of(function).partition(".")[0] not in _LIBRARIES


def _is_writer(function: Any, name: str) -> bool:
    package, last = name.partition(".")[0], name.rpartition(".")[2]
    if isinstance(function, MethodType) and isinstance(engine := function.__self__, type):
        dasks = any(base.__module__.startswith("dask.") for base in engine.__mro__)
        return dasks and last in _ENGINES_WRITERS
    return isinstance(function, Once) or name in _WRITERS or last in _OTHER_WRITERS.get(package, ())


def _wrapped(function: Any) -> Iterator[Any]:
    """What it holds or names. Dask wraps a user's function in closures and objects of its own."""
    seen, functions = {id(function): function}, [function]
    while functions:
        for inner in _callables(_held_by(functions.pop())):
            if id(inner) not in seen and len(seen) < _MAX_ITEMS:
                seen[id(inner)] = inner
                functions.append(inner)
                if not isinstance(inner, partial):
                    yield inner


def _held_by(function: Any) -> list[Any]:
    if isinstance(function, partial):
        return [function.func, *function.args, *function.keywords.values()]
    if isinstance(function, MethodType):
        return [function.__func__, *_attributes(function.__self__)]
    if not isinstance(function, FunctionType):
        return _attributes(function)
    held: list[Any] = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        try:
            held.append(cell.cell_contents)
        except ValueError:  # its variable has no value yet
            continue
    if _is_users(function):
        for name in _names_in(function.__code__):
            named = function.__globals__.get(name)
            if isinstance(named, Once | partial) or (
                isinstance(named, FunctionType) and named.__globals__ is function.__globals__
            ):
                held.append(named)
    return held


def _attributes(thing: Any) -> list[Any]:
    """As the garbage collector sees them, which runs none of the object's own code."""
    if isinstance(thing, type | BuiltinFunctionType):
        return []
    return [each for each in gc.get_referents(thing) if not isinstance(each, type)]


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _refuse_bypass(name: str) -> None:
    for prefix, method in _BYPASSES.items():
        if f"{name}.".startswith(prefix):
            raise UsageError(
                f"the graph has {method}, whose data would go unchecked. Ask for the method "
                '"tasks", as in `bag.groupby(f, shuffle="tasks")` or `x.rechunk(method="tasks")`'
                ", or build the collection inside `with grid.as_dask_scheduler():`."
            )
