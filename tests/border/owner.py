"""A scripted owner of users: it stands in for our LMS, or for a partner's border."""

import asyncio
import time

from mcgw import v1
from mcgw.model import flows
from mcgw.model.flows import ALIAS, USER
from mcgw.model.history import count_reports, selects
from mcgw.model.locations import report_time
from mcgw.model.reporting import parameters_of
from mcgw.model.times import timestamp

HERE = (45.27123, 13.71456)
ECGI = "219010" + "01" * 14


def report(user, at=HERE, when=None, **fields):
    """A report with every kind of element."""
    location = v1.Location(
        measure_time=timestamp(time.time() if when is None else when),
        point=v1.Point(latitude=at[0], longitude=at[1]),
        horizontal_accuracy_metres=7.25,
        speed_metres_per_second=11.5,
        bearing_degrees=123.5,
        altitude_metres=244.5,
        vertical_accuracy_metres=3.25,
        ecgi=ECGI,
        ncgi="219010" + "10" * 18,
        mbms_sais=[4711],
        neighbour_ecgis=[ECGI],
    )
    fields.setdefault("trigger", v1.TRIGGER_EVENT_PERIODIC)
    return v1.Report(user=user, locations=[location], **fields)


class Owner:
    def __init__(self, users):
        #: Each user's reports, oldest first.
        self.reports = {user: [report(user)] for user in users}
        #: The members of each (kind, ID).
        self.sets = {}
        self.requests = []
        self.log = []
        self.open_streams = 0
        #: May change each response, or raise, before it is sent.
        self.tamper = lambda response: None
        #: Answers wait while this is clear.
        self.answering = asyncio.Event()
        self.answering.set()
        #: Whether a history stays open after its outcome.
        self.lingers = False
        self._news = asyncio.Event()

    def publish(self, *reports, **more):
        for each in reports:
            self.reports.get(each.user, []).append(each)
        self.log.append(v1.SubscribeResponse(reports=reports, **more))
        self._news.set()
        self._news = asyncio.Event()

    def _result(self, target):
        known = target[0] != USER or target[1] in self.reports
        return v1.RESULT_OK if known else v1.RESULT_UNKNOWN_TARGET

    async def _begin(self, flow, request):
        self.requests.append(request)
        await self.answering.wait()
        response = flow.response(requester=request.requester)
        for target in flows.targets_of(request):
            for member in self.sets.get(target, ()) if flow.streams else ():
                response.outcomes.append(flows.outcome((USER, member), v1.RESULT_OK, target))
            flows.add_outcomes(response, [flows.outcome(target, self._result(target))])
        return response

    def _done(self, response):
        self.tamper(response)
        return response

    def _yielded(self, request, reports):
        targets = flows.targets_of(request)
        for each in reports:
            vias = [via for via in targets if each.user in self.sets.get(via, ())]
            if vias or (USER, each.user) in targets:
                copy = v1.Report.FromString(each.SerializeToString())
                for kind, name in vias:
                    (copy.functional_aliases if kind == ALIAS else copy.groups).append(name)
                yield copy

    def _latest(self, request):
        return self._yielded(request, [each[-1] for each in self.reports.values() if each])

    async def RequestLocation(self, request, call):
        response = await self._begin(flows.REQUEST_LOCATION, request)
        response.reports.extend(self._latest(request))
        yield self._done(response)

    async def Subscribe(self, request, call):
        first = await self._begin(flows.SUBSCRIBE, request)
        sent = int(request.resume_token.split(b" ")[-1] or len(self.log))
        if not (request.resume_token or request.updates_only):
            first.reports.extend(self._latest(request))
        first.resume_token = b"token of fire.internal %d" % sent
        if any(each.result == v1.RESULT_OK for each in first.outcomes):
            first.expire_time.CopyFrom(timestamp(time.time() + 60))
        self.open_streams += 1
        try:
            yield self._done(first)
            while first.HasField("expire_time"):
                if sent == len(self.log):
                    await self._news.wait()
                news, sent = self.log[sent], sent + 1
                response = v1.SubscribeResponse(
                    reports=self._yielded(request, news.reports),
                    outcomes=news.outcomes,
                    gaps=news.gaps,
                    resume_token=b"token of fire.internal %d" % sent,
                )
                yield self._done(response)
        finally:
            self.open_streams -= 1

    async def CancelSubscription(self, request, call):
        response = await self._begin(flows.CANCEL_SUBSCRIPTION, request)
        response.subscriber = request.subscriber
        return self._done(response)

    async def ConfigureTemporarily(self, request, call):
        response = await self._begin(flows.CONFIGURE_TEMPORARILY, request)
        response.ue_label, response.functional_alias = request.ue_label, request.functional_alias
        if response.outcome.result == v1.RESULT_OK:
            for parameter in parameters_of(request.configuration):
                response.parameters.add(parameter=parameter, status=v1.PARAMETER_STATUS_ACCEPTED)
        return self._done(response)

    async def GetHistoryStatus(self, request, call):
        response = await self._begin(flows.GET_HISTORY_STATUS, request)
        count_reports(response.status, self.reports.get(request.user, ()))
        return self._done(response)

    async def RequestHistory(self, request, call):
        last = await self._begin(flows.REQUEST_HISTORY, request)
        stored = sorted(self.reports.get(request.user, ()), key=report_time, reverse=True)
        chosen = [each for each in stored if selects(request.filter, each)]
        chosen = chosen[: request.filter.max_reports or None]
        for start in range(0, len(chosen), 7):
            yield self._done(v1.RequestHistoryResponse(reports=chosen[start : start + 7]))
            await self.answering.wait()
        yield self._done(last)
        if self.lingers:
            await asyncio.Event().wait()

    async def CancelHistory(self, request, call):
        response = await self._begin(flows.CANCEL_HISTORY, request)
        response.type = v1.CANCELLATION_TYPE_BOTH
        return self._done(response)
