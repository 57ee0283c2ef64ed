"""DirectoryService: an MC service server says who exists, holds an alias, or is in a group."""

import heapq
import time
from collections.abc import Set

from mcgw import v1
from mcgw.lms.radios.effective_config import to_text
from mcgw.lms.radios.screening import check_service_ids
from mcgw.lms.runtime import LmsRuntime
from mcgw.lms.state.draft import Draft
from mcgw.lms.storage.entries import Change
from mcgw.model.errors import FieldError
from mcgw.model.flows import ALIAS, GROUP, MAX_BATCH_BYTES
from mcgw.model.ids import canonical_field
from mcgw.model.reporting import check_configuration
from mcgw.transport.listener import Call

_MOST_CHANGES = _LARGEST_PAGE = 10_000
_DEFAULT_PAGE = 1000
#: The kind of target that each action names, and whether the user then belongs to it.
_MEMBERSHIPS = {
    v1.DIRECTORY_ACTION_ACTIVATE_ALIAS: (ALIAS, True),
    v1.DIRECTORY_ACTION_TAKE_OVER_ALIAS: (ALIAS, True),
    v1.DIRECTORY_ACTION_DEACTIVATE_ALIAS: (ALIAS, False),
    v1.DIRECTORY_ACTION_AFFILIATE: (GROUP, True),
    v1.DIRECTORY_ACTION_DEAFFILIATE: (GROUP, False),
}


class DirectoryService:
    def __init__(self, runtime: LmsRuntime) -> None:
        self._runtime = runtime
        self._directory = runtime.directory

    async def UpdateDirectory(
        self, request: v1.UpdateDirectoryRequest, call: Call
    ) -> v1.UpdateDirectoryResponse:
        call.peer.require("server")
        if not 1 <= len(request.changes) <= _MOST_CHANGES:
            raise FieldError("changes", f"needs 1 to {_MOST_CHANGES} entries")
        request.DiscardUnknownFields()
        await self._runtime.committer.catch_up()
        draft = Draft(self._runtime.state, time.time())
        for index, change in enumerate(request.changes):
            try:
                self._translate(change, draft)
            except FieldError as error:
                raise error.within(f"changes[{index}]") from None
        await self._runtime.committer.change(draft.changes)
        return v1.UpdateDirectoryResponse()

    async def ListUsers(self, request: v1.ListUsersRequest, call: Call) -> v1.ListUsersResponse:
        call.peer.require("server", "operator")
        if request.page_size > _LARGEST_PAGE:
            raise FieldError("page_size", f"must be at most {_LARGEST_PAGE}")
        await self._runtime.committer.catch_up()
        directory = self._directory
        after = request.page_token
        most = request.page_size or _DEFAULT_PAGE
        size = 0
        everyone: Set[str] = directory.users.keys() | directory.listed
        later = (user for user in everyone if user > after and directory.main(user) == user)
        response = v1.ListUsersResponse()
        for user in heapq.nsmallest(most + 1, later):
            if len(response.users) == most or size > MAX_BATCH_BYTES:
                response.next_page_token = response.users[-1].user
                break
            sets = sorted(directory.sets_of(user))
            entry = response.users.add(
                user=user,
                functional_aliases=[name for kind, name in sets if kind == ALIAS],
                groups=[name for kind, name in sets if kind == GROUP],
            )
            for service, name in directory.services_of(user) or [(v1.SERVICE_MCPTT, user)]:
                entry.service_ids.add(service=service, id=name)
            size += entry.ByteSize()
        return response

    def _translate(self, change: v1.DirectoryChange, draft: Draft) -> None:
        user = draft.main(self._local(change.user, "user"))
        draft.add_user(user)
        if change.action == v1.DIRECTORY_ACTION_ENROL:
            check_service_ids(change.service_ids, self._local)
            if change.service_ids:
                draft.enrol_ids(user, change.service_ids)
        elif change.action == v1.DIRECTORY_ACTION_CONFIGURE:
            check_configuration(change.configuration, "configuration")
            text = to_text(change.configuration) if change.HasField("configuration") else None
            draft.changes.append(Change("original", user, "", text))
        elif change.action in _MEMBERSHIPS:
            kind, belongs = _MEMBERSHIPS[change.action]
            field = "functional_alias" if kind == ALIAS else "group"
            target = (kind, self._local(getattr(change, field), field))
            alone = change.action == v1.DIRECTORY_ACTION_TAKE_OVER_ALIAS
            draft.set_member(target, user, belongs, alone=alone)
        else:
            raise FieldError("action", "is required, and must be a known one")

    def _local(self, text: str, field: str) -> str:
        name = canonical_field(text, field)
        if not self._directory.is_local(name):
            raise FieldError(field, "is not in a domain of this system")
        return name
