"""The index from each known fault of gRPC gateways to the tests that guard against it."""

import re
from pathlib import Path

import pytest

TESTS = Path(__file__).resolve().parents[1]
PITFALLS = TESTS.parents[1] / "shared" / "pitfalls.md"

#: For each section, words that single out a row, and its tests. A bare name is in this folder.
INDEX = {
    "Certificates": {
        "one root bundle": [
            "test_one_partners_ca_cannot_vouch_for_another",
            "test_a_link_trusts_only_its_own_peers_ca",
            "test_an_agencys_pki_with_intermediates",
        ],
        "no keyUsage": [
            "test_a_ca_as_plain_openssl_makes_it",
            "test_a_leaf_cannot_issue",
            "test_an_extended_key_usage_binds_where_present",
        ],
        "Client authentication": [
            "test_a_caller_without_a_certificate_gets_nowhere",
            "test_a_ca_file_must_hold_cas",
        ],
        "mixes SAN types": ["test_a_partner_is_one_san_of_one_type"],
        "no CRL support": [
            "test_revocation_ends_just_that_callers_streams",
            "test_expiry_ends_an_open_stream",
            "test_a_barred_address_is_left_at_once_and_stays_barred_after_a_move",
        ],
        "swap certificates": [
            "test_swapping_certificates_and_cas_on_a_live_port",
            "test_a_move_lets_short_calls_finish_and_the_same_route_moves_nothing",
        ],
        "Ed25519": [
            "test_a_key_that_grpc_cannot_use_is_named",
            "test_the_address_and_the_server_name_are_apart",
            "test_the_probe_explains_a_failed_handshake_to_the_caller",
            "test_a_failed_handshake_is_explained_to_the_servers_operator",
        ],
    },
    "Connections": {
        "stalled link": ["test_a_silent_stall_is_noticed_and_idleness_is_not_one"],
        "too_many_pings": ["test_an_idle_stream_does_not_die_of_too_many_pings"],
        "share a port": ["test_a_taken_port_is_a_clear_error"],
        "http_proxy": ["test_a_proxy_is_used_only_when_configured"],
        "back-off": [
            "test_reconnecting_never_backs_off_for_long",
            "test_back_off_grows_to_a_cap_with_jitter_and_starts_over",
        ],
        "stream limit": ["test_a_stream_limit_of_100_starves_nothing_and_spare_connections_close"],
        "Proxies cut": [
            "test_an_idle_stream_carries_heartbeats_and_ends_with_its_branches",
            "test_a_broken_promise_of_heartbeats_is_an_interruption",
        ],
        "asyncio leaks": [
            "test_churn_leaves_no_task_descriptor_or_memory_behind",
            "test_closing_straight_after_a_move_leaves_no_connection",
        ],
        "Shutdown hangs": [
            "test_stopping_is_bounded_whatever_is_open",
            "test_draining_ends_streams_and_lets_short_calls_finish",
        ],
        "policy change": ["border/test_reload.py::test_a_reload_ends_only_what_is_now_denied"],
    },
    "Messages": {
        "Unknown protobuf": ["border/test_leaks.py::test_nothing_withheld_leaves_the_border"],
        "upstream text": [
            "test_an_exception_reaches_the_caller_as_a_request_id_alone",
            "test_an_upstream_failure_costs_only_the_unanswered_targets",
        ],
        "over 8 KB": [
            "test_a_status_stays_small_whatever_it_quotes",
            "test_large_openings_are_not_joined_past_the_message_limit",
        ],
        "reflection": ["test_reflection_resolves_services_and_error_details"],
        "Generated imports": [
            "packaging/test_install.py::test_a_new_environment_runs_the_demo",
            "packaging/test_requirements.py::test_the_grpc_floors_are_the_pinned_generator",
        ],
    },
}


def exists(test):
    path, _, name = test.rpartition("::")
    files = TESTS.glob(path or "transport/test_*.py")
    return any(re.search(rf"^(async )?def {name}\(", f.read_text(), re.M) for f in files)


def test_each_indexed_test_exists():
    assert not exists("test_that_nobody_wrote")
    indexed = [test for rows in INDEX.values() for tests in rows.values() for test in tests]
    assert [test for test in indexed if not exists(test)] == []


@pytest.mark.skipif(not PITFALLS.exists(), reason="../shared/pitfalls.md is absent")
@pytest.mark.parametrize("section", INDEX)
def test_each_row_has_one_entry(section):
    table = PITFALLS.read_text("utf-8").split(f"## {section}\n")[1].split("\n## ")[0]
    faults = [line.split("|")[1] for line in table.splitlines() if line.startswith("|")][2:]
    entries = [[words for words in INDEX[section] if words in fault] for fault in faults]
    assert entries == [[words] for words in INDEX[section]]
    assert all(INDEX[section].values())
