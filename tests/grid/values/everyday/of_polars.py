import datetime
import io

import polars as pl


def table(repeats=9):
    return pl.DataFrame(
        {
            "text": ["a", None, "a longer text than fits in a view"] * repeats,
            "n": [1, None, 3] * repeats,
            "x": [float(n) for n in range(3 * repeats)],
            "flag": [True, None, False] * repeats,
            "day": [datetime.date(2020, 1, 1), None, datetime.date(2021, 1, 1)] * repeats,
            "list": [[1], None, [2, None]] * repeats,
        }
    )


def through_parquet():
    table(999).write_parquet(file := io.BytesIO())
    return pl.read_parquet(file.getvalue())


SAMPLES = {
    "frames": lambda: [table(), table(9999), table()["text"], table()[4:11], table().schema],
    "filtered": lambda: [
        table(999).filter(pl.col("x") % 5 > 1),
        table().sort("x", descending=True),
    ],
    "groups": lambda: table(999).group_by("text").agg(pl.col("n").max(), "x").sort("text"),
    "joins": lambda: table().join(table()[:2], on="text", how="left", maintain_order="left"),
    "columns": lambda: table().select(
        pl.col("n").shift(2) * 2,
        pl.col("x").rolling_mean(3),
        pl.col("text").str.to_uppercase(),
        pl.when("flag").then("day"),
        pl.struct("n", "text").alias("both"),
    ),
    "categories": lambda: table().select(pl.col("text").cast(pl.Categorical)),
    "enums": lambda: pl.Series(["a", "b"], dtype=pl.Enum(["b", "a"])),
    "stacked": lambda: [pl.concat([table(), table()]), table().describe()],
    "csv": lambda: pl.read_csv(table(9999).drop("list").write_csv().encode()),
    "in parallel": lambda: [
        table(10**5).drop("list").sort("text", "x"),
        table(10**5)
        .lazy()
        .filter(pl.col("x") % 7 > 2)
        .select(pl.col("text").str.to_uppercase())
        .collect(),
    ],
    "odd shapes": lambda: [
        pl.DataFrame(),
        table()[:0],
        pl.Series([["a"], None]),
        pl.Series([b"a"]),
    ],
    "parquet": through_parquet,
    "lazy": lambda: [table().lazy().filter(pl.col("n") > 1), pl.col("n") + 1],
}
