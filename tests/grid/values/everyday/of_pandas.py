import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc


def table(repeats=6):
    return pd.DataFrame(
        {
            "text": ["a", None, "a longer text than fits in a view"] * repeats,
            "x": np.arange(3.0 * repeats),
            "masked": pd.array([1, None, 3] * repeats, "Int64"),
            "flag": pd.array([True, None, False] * repeats),
            "kind": pd.Categorical(["x", "y", "x"] * repeats),
            "when": pd.date_range("2020", periods=3 * repeats, tz="Europe/Lisbon"),
        }
    )


def arrow():
    return table().convert_dtypes(dtype_backend="pyarrow")


def through_parquet(**options):
    return pd.read_parquet(io.BytesIO(table(99).to_parquet()), **options)


def arrow_table():
    return pa.Table.from_pandas(table(99))


SAMPLES = {
    "frames": lambda: [table(), table(9000), table().T, table().iloc[3::2], table().dtypes],
    "groups": lambda: [
        table().groupby("text").masked.agg(["mean", "max", "first"]),
        table().groupby(["kind", "text"]).x.describe(),
    ],
    "grouper": lambda: table().groupby("kind"),
    "joins": lambda: [table().merge(table(), on="text"), pd.concat([table(), table()[["x"]]])],
    "shifts": lambda: [table().shift(2), table().reindex(range(-5, 30)), table().ffill()],
    "pivots": lambda: [table().pivot_table("x", "kind", "text"), pd.get_dummies(table().text)],
    "times": lambda: [
        table().set_index("when").x.resample("W").sum(),
        *(pd.period_range("2020", periods=3), pd.timedelta_range(0, periods=3), pd.NaT),
        *(pd.Timestamp("2020", tz="UTC"), pd.offsets.BDay(2), pd.DateOffset(months=1, days=2)),
    ],
    "bins": lambda: [pd.cut(table().x, 3), table().x.rolling(3).mean(), table().value_counts()],
    "text": lambda: [
        *(table().text.str.upper(), table().text.str.split(), table().text.str.len()),
        *(table().text + "x", table().text.str[:2], table().text.where(table().x > 4)),
        *(table().text.sort_values(), table().text.str.replace("a", "b"), table().text.unique()),
    ],
    "sparse": lambda: pd.Series([0, 1, 0], dtype="Sparse[int]"),
    "csv": lambda: [
        pd.read_csv(io.StringIO(table(99).to_csv()), engine=engine) for engine in ("c", "pyarrow")
    ],
    "parquet": through_parquet,
    "parquet as Arrow": lambda: through_parquet(dtype_backend="pyarrow"),
    "Arrow columns": lambda: [arrow(), arrow().shift(1), arrow().masked * 2, arrow().masked > 1],
    "Arrow groups": lambda: [arrow().groupby("text").masked.max(), arrow().sort_values("masked")],
    "Arrow tables": lambda: [arrow_table(), arrow_table().slice(5, 9), arrow_table().to_batches()],
    "Arrow sums": lambda: [
        arrow_table().group_by("text", use_threads=False).aggregate([("masked", "list")]),
        arrow_table().filter(pc.field("x") > 7),
        arrow_table().take([1, None, 5]),
        pc.sum(arrow_table()["x"]),
        pc.split_pattern(arrow_table()["text"], " "),
    ],
}
