"""The gateway's state for those who watch it: as a status message, and for Prometheus."""

import asyncio
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import version
from itertools import accumulate

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from mcgw import v1
from mcgw.border.config.snapshot import Snapshot
from mcgw.border.link_monitor import LMS
from mcgw.border.metrics import LATENCY_BUCKETS
from mcgw.border.runtime import GatewayRuntime
from mcgw.model.flows import SUBSCRIBE
from mcgw.model.times import seconds, timestamp
from mcgw.pki.tls import expiry_of


def certificate_expiries(state: Snapshot) -> dict[str, float]:
    authorities = {"inside.ca": state.members.trust} | {
        f"partners[{name}].ca": partner.route.trust for name, partner in state.partners.items()
    }
    return {
        "inside.cert": expiry_of(state.inside.chain),
        "border.cert": expiry_of(state.border.chain),
        **{
            name: max(expiry_of([each]) for each in trust.authorities)
            for name, trust in authorities.items()
        },
    }


def status_of(runtime: GatewayRuntime) -> v1.GetStatusResponse:
    state = runtime.state
    status = v1.GetStatusResponse(
        system=state.config.system,
        version=version("mcgw"),
        load_time=timestamp(state.load_time),
        audit_error=runtime.audit.error,
    )
    real = [each for each in runtime.calls if each.call.peer.role != "operator"]
    calls = Counter(each.name for each in real)
    subscriptions = Counter(each.name for each in real if each.flow is SUBSCRIBE)
    for name, watched in runtime.links.watched.items():
        link = status.lms if name == LMS else status.partners.add()
        link.name = name
        link.detail = "" if watched.up else watched.detail
        link.state = v1.LINK_STATE_UP if watched.up else v1.LINK_STATE_DOWN
        link.addresses.extend(watched.addresses)
        link.certificate_expire_time.CopyFrom(timestamp(watched.certificate_expiry))
        if name != LMS:
            if runtime.is_suspended(name):
                link.state = v1.LINK_STATE_SUSPENDED
            link.domains.extend(state.partners[name].settings.domains)
            inbound, outbound = (runtime.metrics.of(name, way) for way in ("inbound", "outbound"))
            link.open_calls = calls[name]
            link.open_subscriptions = subscriptions[name]
            link.calls = inbound.calls + outbound.calls
            link.reports_sent = inbound.reports
            link.reports_received = outbound.reports
    for name, expiry in certificate_expiries(state).items():
        status.certificates.add(name=name, expire_time=timestamp(expiry))
    return status


def _family(
    kind: type[CounterMetricFamily] | type[GaugeMetricFamily],
    name: str,
    text: str,
    labels: Sequence[str],
    samples: Mapping[tuple[str, ...], float],
) -> Metric:
    family = kind(f"mcgw_{name}", text, labels=labels)
    for values, number in samples.items():
        family.add_metric(values, number)
    return family


def _families(runtime: GatewayRuntime) -> Iterator[Metric]:
    metrics = runtime.metrics
    status = status_of(runtime)
    way = ("partner", "direction")
    counts = metrics.counts.items()
    counters: list[tuple[str, str, Sequence[str], Mapping[tuple[str, ...], float]]] = [
        ("calls", "Calls that have ended.", ("caller", "rpc", "status"), {**metrics.calls}),  # type: ignore[dict-item]
        (
            "decisions",
            "Targets decided.",
            (*way, "rule", "effect"),
            {
                (*key, rule, "allow" if allowed else "deny"): number
                for key, each in counts
                for (rule, allowed), number in each.decisions.items()
            },
        ),
        (
            "reports_dropped",
            "Reports that did not cross.",
            (*way, "cause"),
            {(*key, cause): n for key, each in counts for cause, n in each.dropped.items()},
        ),
        ("reports", "Reports that crossed.", way, {k: c.reports for k, c in counts}),
        ("gaps", "Gap notices passed on.", way, {k: c.gaps for k, c in counts}),
        ("reports_skipped", "Reports counted in gaps.", way, {k: c.skipped for k, c in counts}),
        (
            "shadow_differences",
            "Targets that the shadow policy would decide otherwise.",
            way,
            {k: c.shadow_differences for k, c in counts},
        ),
        ("reloads", "Reloads.", ("result",), {(k,): n for k, n in metrics.reloads.items()}),
    ]
    partners = status.partners
    links = [status.lms, *status.partners]
    gauges: list[tuple[str, str, Sequence[str], Mapping[tuple[str, ...], float]]] = [
        ("open_calls", "Open calls.", ("partner",), {(p.name,): p.open_calls for p in partners}),
        (
            "open_subscriptions",
            "Open Subscribe streams.",
            ("partner",),
            {(p.name,): p.open_subscriptions for p in partners},
        ),
        (
            "link_up",
            "1 if the link is connected and not suspended.",
            ("link",),
            {(each.name,): each.state == v1.LINK_STATE_UP for each in links},
        ),
        (
            "certificate_expiry_timestamp_seconds",
            "When a certificate expires.",
            ("name",),
            {(each.name,): seconds(each.expire_time) for each in status.certificates}
            | {(f"links[{e.name}]",): seconds(e.certificate_expire_time) for e in links},
        ),
        ("audit_writable", "1 if the audit log can be written.", (), {(): not status.audit_error}),
        ("tasks", "Tasks on the event loop.", (), {(): len(asyncio.all_tasks())}),
    ]
    yield from (_family(CounterMetricFamily, *each) for each in counters)
    yield from (_family(GaugeMetricFamily, *each) for each in gauges)
    text = "How long calls took, lasting streams aside."
    histogram = HistogramMetricFamily("mcgw_call_seconds", text, labels=["rpc"])
    for rpc, latency in metrics.latency.items():
        bounds = [*map(str, LATENCY_BUCKETS), "+Inf"]
        buckets = list(zip(bounds, accumulate(latency.buckets), strict=True))
        histogram.add_metric([rpc], buckets, latency.total)
    yield histogram


class _Collector:
    def __init__(self, runtime: GatewayRuntime) -> None:
        self._runtime = runtime
        self._loop = asyncio.get_running_loop()

    def collect(self) -> list[Metric]:
        """Runs in the metrics server's thread, and reads the state on the loop."""

        async def gather() -> list[Metric]:
            return list(_families(self._runtime))

        return asyncio.run_coroutine_threadsafe(gather(), self._loop).result(10)


def registry_of(runtime: GatewayRuntime) -> CollectorRegistry:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_Collector(runtime))
    return registry
