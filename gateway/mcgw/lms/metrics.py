"""Prometheus metrics. No label holds an ID."""

import asyncio
from collections import Counter
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from mcgw.lms.delivery.router import Hub
from mcgw.lms.radios.registry import Radios
from mcgw.lms.runtime import Core
from mcgw.transport.listener import Call


class Metrics(Collector):
    def __init__(self, core: Core, hub: Hub, radios: Radios) -> None:
        self._core, self._hub, self._radios = core, hub, radios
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
        core = self._core
        calls = CounterMetricFamily("mcgw_lms_calls", "Ended calls.", labels=["rpc", "status"])
        for labels, count in dict(self._calls).items():
            calls.add_metric(labels, count)
        yield calls
        reports = CounterMetricFamily("mcgw_lms_reports", "Reports by fate.", labels=["fate"])
        for fate in ("stored", "rejected", "skipped"):
            reports.add_metric([fate], core.counts[fate])
        yield reports
        for name, text, value in (
            ("store_up", "Whether the store worked when last used.", not core.journal.failing),
            ("users", "Users who are enrolled, registered or reported.", len(core.directory.users)),
            ("leases", "Leases, attached or not.", len(core.records.all("lease"))),
            ("subscriber_streams", "Open streams of notifications.", len(self._hub.feeds)),
            ("radio_streams", "Open Attach streams.", len(self._radios.outlets)),
        ):
            yield GaugeMetricFamily(f"mcgw_lms_{name}", text, value)
        yield GaugeMetricFamily("mcgw_tasks", "Asyncio tasks.", len(asyncio.all_tasks(self._loop)))
