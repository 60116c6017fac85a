import numpy as np


def partly_filled(dtype=float):
    array = np.ma.masked_all((40, 3), dtype)
    array[::2] = 1
    return array


def rows():
    table = np.empty(50, np.dtype([("a", "u1"), ("b", "f8"), ("c", "g", (2,))], align=True))
    table["a"], table["b"], table["c"] = 1, 2, 3
    return table


def partly_filled_rows():
    table = np.ma.masked_all(30, np.dtype("i1,f8", align=True))
    table["f0"] = 1
    table["f1"][::2] = 2
    return table


def rows_with_objects():
    table = np.empty(9, np.dtype("i1,O,g", align=True))
    table["f0"], table["f1"], table["f2"] = 1, "x", 2
    return table, table[0]


grid = np.arange(12.0).reshape(3, 4)

SAMPLES = {
    "layouts": lambda: [grid.T, grid[::2], np.broadcast_to(grid, (2, 3, 4)), np.matrix(grid)],
    "large": lambda: [np.arange(10**5)[::2], np.arange(10**5).view("M8[s]"), np.ones(10**4, "g")],
    "text": lambda: [np.array(["a", "bcd"]), np.array(["a", "b" * 40], "T"), np.str_("a")],
    "objects": lambda: np.array([{"a", "b", "c"}, None, "x"]),
    "dates": lambda: [np.array(["2020", "NaT"], "M8[D]"), np.datetime64("NaT"), np.timedelta64(1)],
    "padded": lambda: [rows(), rows()[0], rows().view(np.recarray), rows()[["a", "c"]]],
    "rows with objects": rows_with_objects,
    "long doubles": lambda: [np.arange(50, dtype="g") / 3, np.longdouble(1) / 3, np.clongdouble(1)],
    "masked": lambda: [
        partly_filled(kind) for kind in (float, "i1", bool, "U2", "g", "M8[s]", "O")
    ],
    "masked sums": lambda: [partly_filled() + 1, partly_filled().mean(1), partly_filled().T],
    "masked rows": lambda: [partly_filled_rows(), partly_filled_rows()[1]],
    "masked by value": lambda: [np.ma.masked_less(grid, 3), np.ma.masked, np.ma.array(grid)],
    "decompositions": lambda: [np.linalg.svd(grid), np.linalg.qr(grid), np.unique_all(grid)],
    "polynomials": lambda: [np.polynomial.Chebyshev.fit(*grid[:2], 2), np.poly1d([1, 2])],
    "generators": lambda: [np.random.default_rng(1), np.random.RandomState(1)],
    "functions": lambda: [np.add, np.vectorize(abs), np.histogram(grid)],
}
