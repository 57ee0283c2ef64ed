"""Prometheus metrics. No label holds an ID."""

import asyncio
from collections import Counter
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from mcgw.lms.delivery.router import Router
from mcgw.lms.radios.registry import RadioRegistry
from mcgw.lms.runtime import LmsRuntime
from mcgw.transport.listener import Call


class Metrics(Collector):
    def __init__(self, runtime: LmsRuntime, router: Router, radios: RadioRegistry) -> None:
        self._runtime = runtime
        self._router = router
        self._radios = radios
        self._loop = asyncio.get_running_loop()
        self._calls = Counter[tuple[str, str]]()

    def observe(self, rpc: str, _call: Call, status: str, _seconds: float) -> None:
        self._calls[rpc, status] += 1

    def registry(self) -> CollectorRegistry:
        registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        return registry

    def collect(self) -> Iterator[Metric]:
        """Runs in another thread, so it only copies and counts."""
        runtime = self._runtime
        calls = CounterMetricFamily("mcgw_lms_calls", "Ended calls.", labels=["rpc", "status"])
        for labels, count in dict(self._calls).items():
            calls.add_metric(labels, count)
        yield calls
        reports = CounterMetricFamily("mcgw_lms_reports", "Reports by fate.", labels=["fate"])
        for fate in ("stored", "rejected", "skipped"):
            reports.add_metric([fate], runtime.counts[fate])
        yield reports
        for name, text, value in (
            ("store_up", "Whether the store worked when last used.", not runtime.committer.failing),
            (
                "users",
                "Users who are enrolled, registered or reported.",
                len(runtime.directory.users),
            ),
            ("leases", "Leases, attached or not.", len(runtime.records.all("lease"))),
            ("subscriber_streams", "Open streams of notifications.", len(self._router.streams)),
            ("radio_streams", "Open Attach streams.", len(self._radios.send_queues)),
        ):
            yield GaugeMetricFamily(f"mcgw_lms_{name}", text, value)
        yield GaugeMetricFamily("mcgw_tasks", "Asyncio tasks.", len(asyncio.all_tasks(self._loop)))
