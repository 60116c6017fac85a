"""The data of /status.json, as metrics for Prometheus."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from prometheus_client import CollectorRegistry, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily
from prometheus_client.registry import Collector

WORKER_STATES = ("idle", "busy", "benched", "stuck", "silent", "gone")
JOB_STATES = ("starting", "running", "stalled")

# Each metric's name, its key in the report, and its help. A counter's name ends in _total.
_OF_GRID = (
    ("start_time_seconds", "started", "When the grid started, since 1970."),
    ("snapshot_timestamp_seconds", "time", "When these figures were taken, since 1970."),
    ("calls_finished_total", "finished_calls", "Calls that have a result or an exception."),
    ("calls_unfinished", "unfinished_calls", "Calls that wait or run."),
    ("tasks_unfinished", "unfinished_tasks", "Batches of calls that the engine has."),
    ("tasks_queued", "queued_tasks", "Tasks that wait for free slots."),
    ("awaited_team_size", "awaited_team", "The team for which too few have joined, or 0."),
    ("disputes_total", "dispute_count", "Tasks whose replicas differed."),
)
_OF_OWNER = (
    ("agreements_total", "agreements", "Its replicas that agreed, in all runs."),
    ("offences_total", "offences", "Its offences, in all runs."),
    ("benched", "benched", "1 while it gets no work."),
    ("distrusted_seconds", "distrusted_seconds", "How much longer it is distrusted."),
)
_OF_WORKER = (
    ("slots", "slots", "How many replicas it can run at once."),
    ("replicas_running", "running", "Replicas that it is running."),
    ("replicas_finished_total", "ran", "Replicas that it has run."),
    ("replicas_outvoted_total", "outvoted", "Its replicas that were outvoted."),
    ("credit_total", "credit", "The credit that it has earned in this run."),
)


def registry_for(report: Callable[[], Mapping[str, Any]]) -> CollectorRegistry:
    """Not the library's global one, which another grid or the user's program may be using."""
    registry = CollectorRegistry()
    registry.register(_GridCollector(report))
    return registry


class _GridCollector(Collector):
    def __init__(self, report: Callable[[], Mapping[str, Any]]) -> None:
        self._report = report

    def collect(self) -> Iterator[Metric]:
        report = self._report()
        owners = [([it["name"]], it) for it in report["owners"]]
        workers = [([it["name"], it["owner"]], it) for it in report["workers"]]
        yield InfoMetricFamily("nbart_build", "Its release.", {"version": report["version"]})
        for prefix, table, labels, rows in (
            ("nbart", _OF_GRID, [], [([], report)]),
            ("nbart_owner", _OF_OWNER, ["owner"], owners),
            ("nbart_worker", _OF_WORKER, ["worker", "owner"], workers),
        ):
            for name, key, text in table:
                kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
                family = kind(f"{prefix}_{name}", text, labels=labels)
                for values, row in rows:
                    family.add_metric(values, row[key])
                yield family
        for key, states in (("workers", WORKER_STATES), ("jobs", JOB_STATES)):
            counts = Counter(it["state"] for it in report[key])
            gauge = GaugeMetricFamily(f"nbart_{key}", f"The {key} in each state.", labels=["state"])
            for state in states:
                gauge.add_metric([state], counts[state])
            yield gauge
