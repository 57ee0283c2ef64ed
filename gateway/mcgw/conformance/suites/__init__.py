"""The cases for a server, one module a subject. Those that take longest come first."""

from mcgw.conformance.suites import (
    cancel,
    certificates,
    collectives,
    configure,
    connection,
    history,
    leases,
    malformed,
    policy,
    radio_states,
    request,
    restrict,
    subscribe,
    trigger,
)

CASES = [
    *connection.case,
    *subscribe.case,
    *radio_states.case,
    *leases.case,
    *cancel.case,
    *history.case,
    *request.case,
    *collectives.alias_case,
    *collectives.group_case,
    *configure.case,
    *trigger.case,
    *restrict.case,
    *policy.case,
    *malformed.case,
    *certificates.case,
]
