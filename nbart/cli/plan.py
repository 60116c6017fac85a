"""`nbart plan`"""

from dataclasses import asdict
from itertools import groupby
from typing import TYPE_CHECKING, Any

import click

from nbart.cli.common import Bytes, Command, json_option, print_json, say
from nbart.model.names import counted

if TYPE_CHECKING:
    from nbart.sim.plan import Plan, Traffic


def _count_option(flag: str, default: int | None, text: str) -> Command:
    return click.option(flag, type=int, default=default, show_default=True, metavar="N", help=text)


def _bytes_option(flag: str, default: str, metavar: str, text: str) -> Command:
    return click.option(
        flag, type=Bytes(), default=default, show_default=True, metavar=metavar, help=text
    )


@click.command()
@_bytes_option("--size", "1GB", "SIZE", "The value's size.")
@_bytes_option("--upload", "100Mbit", "RATE", "What each node can send in a second.")
@_bytes_option("--download", "100Mbit", "RATE", "What each node can receive in a second.")
@_count_option("--faulty-producers", 1, "F_P: how many producers may lie.")
@_count_option("--faulty-consumers", 1, "F_C: how many consumers may lie.")
@_count_option("--coalition-producers", 0, "The most producers in one selfish coalition.")
@_count_option("--coalition-consumers", 0, "The most consumers in one selfish coalition.")
@_count_option("--producers", None, "N_P.  [default: the fewest that will do]")
@_count_option("--consumers", None, "N_C.  [default: the fewest that will do]")
@json_option
def plan(size: float, upload: float, download: float, as_json: bool, **counts: Any) -> None:
    """Size a cluster, and predict its traffic.

    Gives the smallest cluster that withstands the faults and the coalition, the B that makes it
    quickest, each node's traffic, and the [terms] for the cluster file.

    \b
    Example:
      nbart plan --faulty-producers 2 --coalition-consumers 1 --size 10GB --upload 50Mbit
    """
    from nbart.cluster import terms_table
    from nbart.sim.plan import plan as make_plan

    value_bytes = round(min(size, 2.0**63))  # a long enough row of digits reads as infinity
    made = make_plan(
        value_bytes, upload_bytes_per_s=upload, download_bytes_per_s=download, **counts
    )
    table = terms_table(made.terms)
    if as_json:
        print_json(
            {
                "producers": len(made.terms["producers"]),
                "consumers": len(made.terms["consumers"]),
                "blocks": made.terms["blocks"],
                "value_bytes": value_bytes,
                **_document(made.traffic),
                "full_copies": _document(made.full_copies),
                "terms": made.terms,
                "terms_toml": table,
            }
        )
    else:
        _print_plan(made)
        say(f"\n{table.rstrip()}")


def _document(traffic: "Traffic") -> dict[str, Any]:
    return {**asdict(traffic), "total_bytes": traffic.total_bytes}


def _print_plan(made: "Plan") -> None:
    terms, traffic, copies = made.terms, made.traffic, made.full_copies
    say(
        f"{counted(len(terms['producers']), 'producer')}, "
        f"{counted(len(terms['consumers']), 'consumer')} and an observer, "
        f"with B = {terms['blocks']}.\n"
    )
    say(f"{'each of':<12}{'uploads':>10}{'downloads':>12}")
    loads = {
        node: (_bytes(sent), _bytes(traffic.download_bytes[node]))
        for node, sent in traffic.upload_bytes.items()
    }
    for role in (terms["producers"], terms["consumers"], [terms["observer"]]):
        for (sent, received), alike in groupby(role, loads.__getitem__):
            first, *others = alike
            nodes = f"{first}..{others[-1]}" if others else first
            say(f"{nodes:<12}{sent:>10}{received:>12}")
    say(
        f"\nIn all {_bytes(traffic.total_bytes)} in about {traffic.messages:,} messages, "
        f"and {_time(traffic.seconds)} on the busiest link."
    )
    say(
        f"With F_P + 1 = {terms['faulty_producers'] + 1} full copies for each consumer: "
        f"{_bytes(copies.total_bytes)} and {_time(copies.seconds)}, "
        f"{copies.total_bytes / traffic.total_bytes:.2f} times the bytes."
    )
    say("Latency, coding and disks come on top, and the grace period if a node fails.")
    if not terms["coalition_consumers"] and len(terms["consumers"]) < terms["faulty_consumers"] + 2:
        say("One selfish consumer can gain here. To stop that, give --coalition-consumers 1.")


def _bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} PB"


def _time(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:,.1f} h"
