"""The RPCs of LocationService as data, so that one piece of code can carry any of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from google.protobuf.message import Message

from mcgw import v1

USER, ALIAS, GROUP = v1.TARGET_KIND_USER, v1.TARGET_KIND_FUNCTIONAL_ALIAS, v1.TARGET_KIND_GROUP

#: As files write them.
KINDS = {"user": USER, "functional_alias": ALIAS, "group": GROUP}

_LISTS = {"users": USER, "functional_aliases": ALIAS, "groups": GROUP}

Kind: TypeAlias = v1.TargetKind.ValueType
ResultCode: TypeAlias = v1.Result.ValueType
#: A kind and a canonical ID.
Target = tuple[Kind, str]

#: The results that leave a subscription's target subscribed.
NON_TERMINAL = frozenset(
    {v1.RESULT_OK, v1.RESULT_RESTRICTED, v1.RESULT_WITHHELD, v1.RESULT_PENDING}
    | {v1.RESULT_INTERRUPTED}
)

#: A sender closes a batch at about this size, well below gRPC's usual limit of 4 MB.
MAX_BATCH_BYTES = 1 << 20


@dataclass(frozen=True, eq=False)
class Flow:
    name: str
    request: type[Message]
    response: type[Message]
    streams: bool
    #: The right that the rule language asks for.
    action: str
    #: Whether it may stay open for longer than a radio takes to answer.
    lasting: bool = False

    @property
    def path(self) -> str:
        return f"/mcgw.v1.LocationService/{self.name}"


def _flow(name: str, action: str, *, streams: bool = False, lasting: bool = False) -> Flow:
    request, response = getattr(v1, f"{name}Request"), getattr(v1, f"{name}Response")
    return Flow(name, request, response, streams, action, lasting)


REQUEST_LOCATION = _flow("RequestLocation", "request", streams=True)
SUBSCRIBE = _flow("Subscribe", "subscribe", streams=True, lasting=True)
CANCEL_SUBSCRIPTION = _flow("CancelSubscription", "subscribe")
CONFIGURE_TEMPORARILY = _flow("ConfigureTemporarily", "configure")
TRIGGER_REPORTING = _flow("TriggerReporting", "trigger", streams=True, lasting=True)
GET_HISTORY_STATUS = _flow("GetHistoryStatus", "history")
REQUEST_HISTORY = _flow("RequestHistory", "history", streams=True, lasting=True)
CANCEL_HISTORY = _flow("CancelHistory", "history")
RESTRICT_DISSEMINATION = _flow("RestrictDissemination", "restrict")

FLOWS = {flow.name: flow for flow in list(globals().values()) if isinstance(flow, Flow)}


#: These never cross a border.
WITHIN_SYSTEM = (TRIGGER_REPORTING, RESTRICT_DISSEMINATION)
#: What an answer repeats of its request, besides the requester (10.9.2.9-3, 10.9.2.18).
_ECHOED = {
    CANCEL_SUBSCRIPTION: ("subscriber",),
    CONFIGURE_TEMPORARILY: ("functional_alias", "ue_label"),
}


def echo(flow: Flow, request: Any, response: Any) -> None:
    response.requester.CopyFrom(request.requester)
    response.requester.ClearField("system")
    for field in _ECHOED.get(flow, ()):
        setattr(response, field, getattr(request, field))


def action_of(flow: Flow, request: Any) -> str:
    """Whoever may subscribe may cancel; cancelling another's is a right of its own."""
    if flow is CANCEL_SUBSCRIPTION and (request.subscriber or request.subscriber_system):
        own = (request.requester.user, request.requester.system)
        if (request.subscriber, request.subscriber_system) != own:
            return "cancel_other"
    return flow.action


def listed(targets: v1.Targets) -> list[Target]:
    return [(_LISTS[field.name], each) for field, names in targets.ListFields() for each in names]


def as_targets(targets: Iterable[Target]) -> v1.Targets:
    lists: dict[Kind, list[str]] = {USER: [], ALIAS: [], GROUP: []}
    for kind, name in targets:
        lists[kind].append(name)
    return v1.Targets(users=lists[USER], functional_aliases=lists[ALIAS], groups=lists[GROUP])


def targets_of(request: Any) -> list[Target]:
    """What a request names, whether it has `targets` or one `user`."""
    return listed(request.targets) if hasattr(request, "targets") else [(USER, request.user)]


def with_targets(request: Any, targets: Sequence[Target]) -> Any:
    """A copy of the request that names only these."""
    if not hasattr(request, "targets"):
        copy = type(request)()
        copy.CopyFrom(request)
        ((_, copy.user),) = targets
        return copy
    # Copied whole, it would keep the old targets in its memory.
    others = {field.name: value for field, value in request.ListFields()}
    return type(request)(**others | {"targets": as_targets(targets)})


def outcome(target: Target, result: ResultCode, via: Target | None = None) -> v1.Outcome:
    made = v1.Outcome(kind=target[0], target=target[1], result=result)
    if via:
        made.via_kind, made.via = via
    return made


def target_of(settled: v1.Outcome) -> Target:
    return (settled.kind or USER, settled.target)


def outcomes_of(response: Any) -> Sequence[v1.Outcome]:
    """A response's outcomes, whether it has `outcomes` or one `outcome`."""
    if hasattr(response, "outcomes"):
        return response.outcomes  # type: ignore[no-any-return]
    return [response.outcome] if response.HasField("outcome") else []


def has_news(response: Any) -> bool:
    """Whether it is more than a heartbeat."""
    return bool(
        getattr(response, "reports", None)
        or outcomes_of(response)
        or getattr(response, "radios", None)
        or getattr(response, "gaps", None)
    )


def add_outcomes(response: Any, outcomes: Iterable[v1.Outcome]) -> Any:
    if hasattr(response, "outcomes"):
        response.outcomes.extend(outcomes)
    else:
        for only in outcomes:
            response.outcome.CopyFrom(only)
    return response


def answer(flow: Flow, targets: Iterable[Target], result: ResultCode) -> Any:
    """A response that gives all these targets one result."""
    return add_outcomes(flow.response(), (outcome(target, result) for target in targets))
