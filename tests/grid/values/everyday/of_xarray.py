import numpy as np
import pandas as pd
import xarray as xr


def data():
    return xr.Dataset(
        {"heat": (("time", "place"), np.arange(120.0).reshape(40, 3), {"unit": "K"})},
        {
            "time": pd.date_range("2020", periods=40),
            "place": list("abc"),
            "z": ("place", [1, 2, 3]),
        },
    )


SAMPLES = {
    "data": lambda: [data(), data().heat, data().heat.T, data().isel(time=0), data().coords],
    "means": lambda: [data().mean("time"), data().rolling(time=3).mean(), data().std()],
    "groups": lambda: [data().groupby("time.month").mean(), data().resample(time="W").max()],
    "stacked": lambda: [it := data().stack(cell=["time", "place"]), it.unstack()],
    "joined": lambda: [
        xr.concat([data(), data()], "run"),
        xr.merge([data(), data().heat.rename("b")]),
    ],
    "sums": lambda: [
        data() * data().z,
        data().where(data().heat > 9),
        data().heat.polyfit("time", 1),
    ],
    "converted": lambda: [
        data().to_dataframe(),
        data().to_dataframe().to_xarray(),
        data().to_dataarray(),
    ],
    "tree": lambda: xr.DataTree.from_dict({"a": data(), "a/b": data()}),
    "chunked": lambda: data().chunk(time=10).mean("time").compute(scheduler="sync"),
}
