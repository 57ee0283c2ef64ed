"""Every gRPC channel option, in one place: a misspelt one is silently ignored."""

from typing import Any

Options = list[tuple[str, Any]]

MAX_MESSAGE_BYTES = 4 << 20

#: Seconds between messages on an idle stream.
HEARTBEAT = 4.0
#: A stream that is silent for this many heartbeats is dead.
SILENT_BEATS = 2.25

SPARE_IDLE_MS = 5000

_COMMON: Options = [
    # A stalled connection is noticed within keepalive_time plus the timeout.
    ("grpc.keepalive_time_ms", 3000),
    ("grpc.keepalive_timeout_ms", 5000),
    ("grpc.http2.ping_timeout_ms", 5000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
    # Fixed, small windows keep a slow reader's backlog at the owning LMS, where an emergency
    # can overtake it, rather than in buffers along the way.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", 128 << 10),
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.enable_channelz", 0),
]


def server_options() -> Options:
    return [
        *_COMMON,
        ("grpc.so_reuseport", 0),
        ("grpc.http2.min_ping_interval_without_data_ms", 500),
        ("grpc.server_handshake_timeout_ms", 10_000),
        # When a link comes back, thousands of streams attach at once.
        ("grpc.server.max_pending_requests", 20_000),
        ("grpc.server.max_pending_requests_hard_limit", 40_000),
    ]


def channel_options(
    server_name: str | None, proxy: str | None = None, *, spare: bool = False
) -> Options:
    """A `spare` channel gives up its connection when it has had no call for a while."""
    options: Options = [
        *_COMMON,
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.enable_retries", 0),
        ("grpc.service_config_disable_resolution", 1),
        ("grpc.initial_reconnect_backoff_ms", 100),
        ("grpc.max_reconnect_backoff_ms", 1000),
        ("grpc.min_reconnect_backoff_ms", 4000),  # despite its name, the time allowed to connect
        ("grpc.dns_min_time_between_resolutions_ms", 2000),
        ("grpc.http_proxy", proxy) if proxy else ("grpc.enable_http_proxy", 0),
    ]
    if spare:
        options.append(("grpc.client_idle_timeout_ms", SPARE_IDLE_MS))
    if server_name:
        options.append(("grpc.ssl_target_name_override", server_name))
    return options
