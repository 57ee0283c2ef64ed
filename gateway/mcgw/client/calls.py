"""The calls that dispatch software and MC service servers make."""

import copy
import math
import os
import secrets
from collections.abc import AsyncGenerator, Callable, Iterable, Sequence
from contextlib import aclosing
from pathlib import Path
from typing import Any, Self, TypeAlias, TypeVar, cast

from google.protobuf.duration_pb2 import Duration
from pydantic import ValidationError

from mcgw import v1
from mcgw.client.connection import Connection
from mcgw.client.radio_states import keep_last_states
from mcgw.client.settings import ClientSettings, load_settings
from mcgw.client.subscription import Subscription
from mcgw.model import flows, times
from mcgw.model.errors import FieldError, printable
from mcgw.model.ids import canonical_field
from mcgw.model.requests import check_request
from mcgw.pki.peers import users_of
from mcgw.transport import logs
from mcgw.transport.forward import DEFAULT_TIMEOUT

#: One ID, or several.
Ids: TypeAlias = str | Iterable[str]
File: TypeAlias = str | os.PathLike[str]
R = TypeVar("R")


class _DirectoryCall(flows.Flow):
    @property
    def path(self) -> str:
        return f"/mcgw.v1.DirectoryService/{self.name}"


class _DeviceCall(flows.Flow):
    @property
    def path(self) -> str:
        return f"/mcgw.v1.DeviceService/{self.name}"


def _unary(kind: type[flows.Flow], name: str) -> flows.Flow:
    return kind(name, getattr(v1, f"{name}Request"), getattr(v1, f"{name}Response"), False, "")


_UPDATE_DIRECTORY = _unary(_DirectoryCall, "UpdateDirectory")
_LIST_USERS = _unary(_DirectoryCall, "ListUsers")
_SUBMIT_XML_REPORT = _unary(_DeviceCall, "SubmitXmlReport")


class Client:
    """The way to one system's LMS. Times are in seconds.

    A target that fails gets an outcome in the answer. A whole call that fails raises CallError,
    and a certificate file that cannot be used BadFileError.
    """

    def __init__(
        self,
        addresses: str | Sequence[str],
        *,
        cert: File,
        key: File,
        ca: File,
        server_name: str | None = None,
        requester: str | None = None,
        timeout: float = DEFAULT_TIMEOUT,
    ) -> None:
        """`addresses` are replicas, as host:port. `timeout` bounds each call that ends itself."""
        if not 0 < timeout < math.inf:
            raise FieldError("timeout", "must be a number of seconds, more than 0")
        given = {"addresses": addresses, "cert": cert, "key": key, "ca": ca}
        try:
            settings = ClientSettings.model_validate(
                given | {"server_name": server_name, "requester": requester or None}
            )
        except ValidationError as error:
            fault = error.errors()[0]
            cause = fault["msg"].removeprefix("Value error, ")
            raise FieldError(str(fault["loc"][0]), cause) from None
        self._connection = Connection(settings)
        self._requester = v1.Requester(user=settings.requester or "")
        self._timeout = timeout

    @classmethod
    def from_file(cls, path: File = "client.toml", *, timeout: float = DEFAULT_TIMEOUT) -> Self:
        return cls(**load_settings(Path(path)).model_dump(), timeout=timeout)

    def acting_as(self, user: str, *, alias: str = "") -> Self:
        """A client that asks as this user, over the same connections. Closing one closes both."""
        other = copy.copy(self)
        other._requester = v1.Requester(
            user=user and canonical_field(user, "requester.user"), functional_alias=alias
        )
        return other

    @property
    def requester(self) -> str:
        """The user who asks. Empty: an MC service server asks for itself."""
        return self._requester.user

    def reload_certificates(self) -> None:
        """Read the certificate files again. Subscriptions move over and lose nothing."""
        self._connection.reload()

    async def close(self) -> None:
        await self._connection.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def locate(
        self, users: Ids = (), *, aliases: Ids = (), groups: Ids = (), last_known_only: bool = False
    ) -> v1.RequestLocationResponse:
        """Where users are now (10.9.3.6.2), once every target has an outcome."""
        merged = v1.RequestLocationResponse()
        async for response in self.locate_each(
            users, aliases=aliases, groups=groups, last_known_only=last_known_only
        ):
            merged.MergeFrom(response)
        keep_last_states(merged)
        return merged

    def locate_each(
        self, users: Ids = (), *, aliases: Ids = (), groups: Ids = (), last_known_only: bool = False
    ) -> AsyncGenerator[v1.RequestLocationResponse, None]:
        """As `locate`, with each answer as it arrives."""
        request = v1.RequestLocationRequest(
            targets=_targets(users, aliases, groups), last_known_only=last_known_only
        )
        return self._connection.stream(flows.REQUEST_LOCATION, self._sign(request), self._timeout)

    def subscribe(
        self,
        users: Ids = (),
        *,
        aliases: Ids = (),
        groups: Ids = (),
        interval: float = 0,
        updates_only: bool = False,
        lease: float = 0,
        keep: bool = False,
        subscription_id: str = "",
        resume_token: bytes = b"",
    ) -> Subscription:
        """Follow users (10.9.3.5). Leaving the `async with` cancels the lease, unless `keep`."""
        request = v1.SubscribeRequest(
            targets=_targets(users, aliases, groups),
            interval=_duration(interval, "interval"),
            updates_only=updates_only,
            lease_duration=_duration(lease, "lease_duration"),
            subscription_id=subscription_id,
            resume_token=resume_token,
        )
        self._sign(request).subscription_id = subscription_id or secrets.token_hex(12)
        return Subscription(self._connection, request, keep)

    async def cancel_subscription(
        self,
        users: Ids = (),
        *,
        aliases: Ids = (),
        groups: Ids = (),
        subscriber: str = "",
        subscriber_system: str = "",
        subscription_id: str = "",
    ) -> v1.CancelSubscriptionResponse:
        """End one's own subscriptions to these targets, or those of `subscriber` (10.9.3.7)."""
        request = v1.CancelSubscriptionRequest(
            targets=_targets(users, aliases, groups),
            subscriber=subscriber,
            subscriber_system=subscriber_system,
            subscription_id=subscription_id,
        )
        return await self._ask(flows.CANCEL_SUBSCRIPTION, request, v1.CancelSubscriptionResponse)

    async def configure(
        self,
        user: str,
        configuration: v1.ReportingConfiguration | None,
        *,
        duration: float = 0,
        ue_label: str = "",
        alias: str = "",
    ) -> v1.ConfigureTemporarilyResponse:
        """Change for a while how a user's radios report (10.9.2.17). None restores the original."""
        request = v1.ConfigureTemporarilyRequest(
            user=user,
            configuration=configuration,
            duration=_duration(duration, "duration"),
            ue_label=ue_label,
            functional_alias=alias,
        )
        return await self._ask(
            flows.CONFIGURE_TEMPORARILY, request, v1.ConfigureTemporarilyResponse
        )

    async def trigger(
        self,
        users: Ids = (),
        *,
        aliases: Ids = (),
        groups: Ids = (),
        immediate: bool = True,
        configuration: v1.ReportingConfiguration | None = None,
        service: v1.Service.ValueType = v1.SERVICE_MCPTT,
        duration: float = 0,
    ) -> AsyncGenerator[v1.TriggerReportingResponse, None]:
        """Make radios of this system report: at once, by `configuration`, or both (10.9.3.3)."""
        request = v1.TriggerReportingRequest(
            requester=self._named(),
            targets=_targets(users, aliases, groups),
            immediate=immediate,
            configuration=configuration,
            service=service,
            duration=_duration(duration, "duration"),
        )
        check_request(request)
        timeout = None if request.configuration.ListFields() else self._timeout
        stream = self._connection.stream(flows.TRIGGER_REPORTING, request, timeout)
        async with aclosing(stream):
            async for response in stream:
                if flows.has_news(response):
                    yield response

    async def history_status(self, user: str) -> v1.GetHistoryStatusResponse:
        """What history there is of a user (10.9.2.11)."""
        request = v1.GetHistoryStatusRequest(user=user)
        return await self._ask(flows.GET_HISTORY_STATUS, request, v1.GetHistoryStatusResponse)

    def history(
        self, user: str, filter: v1.HistoryFilter | None = None, *, pace: float = 0
    ) -> AsyncGenerator[v1.RequestHistoryResponse, None]:
        """A user's past reports, newest first (10.9.3.9). The last message has the outcome."""
        request = v1.RequestHistoryRequest(user=user, filter=filter, pace=_duration(pace, "pace"))
        return self._connection.stream(flows.REQUEST_HISTORY, self._sign(request), None)

    async def cancel_history(
        self, user: str, type: v1.CancellationType.ValueType = v1.CANCELLATION_TYPE_BOTH
    ) -> v1.CancelHistoryResponse:
        """Stop one's own running transfers of a user's history (10.9.2.15)."""
        request = v1.CancelHistoryRequest(user=user, type=type)
        return await self._ask(flows.CANCEL_HISTORY, request, v1.CancelHistoryResponse)

    async def restrict(
        self, users: Ids = (), *, aliases: Ids = (), everyone: bool = False, lift: bool = False
    ) -> v1.RestrictDisseminationResponse:
        """Withhold one's own location from these or from `everyone`, or `lift` that (10.9.2.19)."""
        request = v1.RestrictDisseminationRequest(
            requester=self._named(),
            restrict=not lift,
            users=_listed(users),
            functional_aliases=_listed(aliases),
        )
        # On the wire no names means everyone, so a list that happened to be empty would lift all.
        if everyone == bool(request.users or request.functional_aliases):
            raise FieldError("users", "give either users or aliases, or else everyone=True")
        return await self._ask(
            flows.RESTRICT_DISSEMINATION, request, v1.RestrictDisseminationResponse
        )

    async def update_directory(self, changes: Iterable[v1.DirectoryChange]) -> None:
        """Apply 1 to 10,000 changes, all or none. For an MC service server."""
        request = v1.UpdateDirectoryRequest(changes=changes)
        await self._connection.call(_UPDATE_DIRECTORY, request, self._timeout)

    async def list_users(self) -> AsyncGenerator[v1.DirectoryEntry, None]:
        """The LMS's users, in order of ID. For an MC service server or an operator."""
        request = v1.ListUsersRequest()
        while True:
            page = await self._connection.call(_LIST_USERS, request, self._timeout)
            for entry in page.users:
                yield entry
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token

    async def submit_xml(
        self,
        body: bytes,
        *,
        user: str = "",
        ue_label: str = "",
        dialect: v1.XmlDialect.ValueType = v1.XML_DIALECT_UNSPECIFIED,
        on_warning: Callable[[str], object] | None = None,
    ) -> list[v1.Report]:
        """Hand in a TS 24.379 location-info body. Returns its reports once they are on disk.

        What the LMS dropped or assumed goes to `on_warning`, and to the `mcgw` logger.
        """
        radio = v1.RadioId(user=user, ue_label=ue_label)
        request = v1.SubmitXmlReportRequest(radio=radio, body=body, dialect=dialect)
        answer = await self._connection.call(_SUBMIT_XML_REPORT, request, self._timeout)
        for warning in answer.warnings:
            logs.recurring("location XML mended", "", why=printable(warning, 2000))
            if on_warning:
                on_warning(warning)
        return list(answer.reports)

    def _named(self) -> v1.Requester:
        """For the calls that need a user: failing ours, the certificate's first."""
        own = users_of(self._connection.route.credentials.chain[0])
        return self._requester if self.requester or not own else v1.Requester(user=own[0])

    def _sign(self, request: R) -> R:
        request.requester.MergeFrom(self._requester)  # type: ignore[attr-defined]
        check_request(request)
        return request

    async def _ask(self, flow: flows.Flow, request: Any, answer: type[R]) -> R:
        """`answer` is the flow's response type, for the type checker."""
        return cast(R, await self._connection.call(flow, self._sign(request), self._timeout))


def _listed(ids: Ids) -> list[str]:
    return [ids] if isinstance(ids, str) else list(ids)


def _targets(users: Ids, aliases: Ids, groups: Ids) -> v1.Targets:
    return v1.Targets(
        users=_listed(users), functional_aliases=_listed(aliases), groups=_listed(groups)
    )


def _duration(length: float, field: str) -> Duration | None:
    if not math.isfinite(length) or abs(length) > 1e12:
        raise FieldError(field, "must be between zero and ten years")
    return times.duration(length) if length else None
