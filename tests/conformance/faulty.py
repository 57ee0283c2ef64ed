"""Servers with one fault each, and the case that is meant to catch it."""

import math
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass

import grpc

from mcgw import v1
from mcgw.model import flows
from mcgw.model.errors import CallError, FieldError
from mcgw.model.flows import (
    CANCEL_HISTORY,
    CANCEL_SUBSCRIPTION,
    CONFIGURE_TEMPORARILY,
    REQUEST_HISTORY,
    REQUEST_LOCATION,
    RESTRICT_DISSEMINATION,
    SUBSCRIBE,
)
from mcgw.transport.options import server_options
from mcgw.transport.status import from_status
from tests.conformance.reference import Border, Lms, user


@dataclass
class Fault:
    server: type
    case: str
    #: Part of what the case must say that it wanted, so that it fails for the right reason.
    wanted: str
    #: The fault is that something never happens, so the case fails by running out of patience.
    silent: bool


FAULTS = {}


def caught_by(case, wanted, silent=False):
    def add(server):
        FAULTS[server.__name__] = Fault(server, case, wanted, silent)
        return server

    return add


def tampering(flow, side, base=Border):
    """Makes a server of a function that spoils each "request" or "response" of one RPC."""

    def make(spoil):
        async def serve(self, asked, request):
            if asked is flow and side == "request":
                spoil(request)
            async with aclosing(base.serve(self, asked, request)) as responses:
                async for response in responses:
                    if asked is flow and side == "response":
                        spoil(response)
                    yield response

        return type(spoil.__name__, (base,), {"serve": serve})

    return make


@caught_by("alias/report-names-it", "functional_aliases")
@tampering(REQUEST_LOCATION, "response")
def drops_the_alias(response):
    for report in response.reports:
        del report.functional_aliases[:]


@caught_by("request/requester-alias-echoed", "requester")
@tampering(REQUEST_LOCATION, "response")
def drops_the_requesters_alias(response):
    response.requester.functional_alias = ""


@caught_by("request/several-users", "outcomes")
@tampering(REQUEST_LOCATION, "request")
def answers_only_the_first_target(request):
    del request.targets.users[1:]


@caught_by("request/report-is-valid", "valid")
@tampering(REQUEST_LOCATION, "response")
def sends_a_bearing_of_360(response):
    for report in response.reports:
        report.locations[0].bearing_degrees = 360


@caught_by("request/report-is-fresh", "measure_time")
@tampering(REQUEST_LOCATION, "response")
def sends_local_time_as_utc(response):
    for report in response.reports:
        report.locations[0].measure_time.seconds += 3600


@caught_by("request/no-fix", "no point")
@tampering(REQUEST_LOCATION, "response")
def sends_no_fix_as_0_0(response):
    for outcome in response.outcomes:
        if outcome.result == v1.RESULT_NO_FIX:
            nowhere = v1.Location(point=v1.Point(latitude=0, longitude=0))
            response.reports.add(user=outcome.target, locations=[nowhere])


@caught_by("request/name-keeps-case", "RESULT_DENIED")
@tampering(REQUEST_LOCATION, "request")
def lower_cases_names(request):
    request.targets.users[:] = [each.lower() for each in request.targets.users]


@caught_by("request/last-known", "last_known")
@tampering(REQUEST_LOCATION, "response")
def passes_a_stored_position_as_fresh(response):
    for report in response.reports:
        report.last_known = False


@caught_by("group/member-outcomes", "via")
@tampering(REQUEST_LOCATION, "response")
def forgets_via(response):
    for outcome in response.outcomes:
        outcome.via = ""


@caught_by("policy/no-secrets", "secrets")
@tampering(SUBSCRIBE, "response")
def leaks_an_internal_id_in_its_token(response):
    response.resume_token = b"sip:u1@PARTNER.internal"


@caught_by("malformed/id/parameter", "INVALID_ARGUMENT")
@tampering(REQUEST_LOCATION, "request")
def strips_uri_parameters(request):
    request.targets.users[:] = [each.partition(";")[0] for each in request.targets.users]


@caught_by("subscribe/interval-is-kept", "no sooner")
@tampering(SUBSCRIBE, "request")
def ignores_the_interval(request):
    request.ClearField("interval")


@caught_by("subscribe/only-the-targets", "reporting users")
@tampering(SUBSCRIBE, "request")
def notifies_of_other_users(request):
    request.targets.users.append(user("moving-2"))


@caught_by("subscribe/updates-only", "last_known")
@tampering(SUBSCRIBE, "request")
def ignores_updates_only(request):
    request.updates_only = False


@caught_by("lease/lapses-after-close", "RESULT_EXPIRED", silent=True)
@tampering(SUBSCRIBE, "request")
def never_lets_a_lease_lapse(request):
    request.lease_duration.seconds = 3600


@caught_by("cancel/only-that-id", "more report")
@tampering(CANCEL_SUBSCRIPTION, "request")
def cancels_every_lease(request):
    request.subscription_id = ""


@caught_by("cancel/of-another-needs-the-right", "RESULT_DENIED")
@tampering(CANCEL_SUBSCRIPTION, "request")
def lets_anyone_cancel(request):
    request.requester.user = request.subscriber or request.requester.user


@caught_by("configure/expires", "the original elements", silent=True)
@tampering(CONFIGURE_TEMPORARILY, "request")
def never_restores_a_configuration(request):
    request.duration.seconds = 3600


@caught_by("configure/result-for-each-parameter", "parameters")
@tampering(CONFIGURE_TEMPORARILY, "response")
def gives_one_result_for_all_parameters(response):
    del response.parameters[1:]


@caught_by("configure/period-applies", "within 0.9 s", silent=True)
@tampering(CONFIGURE_TEMPORARILY, "request")
def accepts_a_period_and_keeps_its_own(request):
    for trigger in request.configuration.routine_triggers.triggers:
        trigger.period.FromSeconds(1)


@caught_by("history/newest-first", "seconds from the start")
@tampering(REQUEST_HISTORY, "response")
def sends_history_oldest_first(response):
    response.reports.reverse()


@caught_by("history/bounds-are-inclusive", "reports")
@tampering(REQUEST_HISTORY, "request")
def takes_the_end_as_exclusive(request):
    if request.filter.HasField("end_time"):
        request.filter.end_time.FromNanoseconds(request.filter.end_time.ToNanoseconds() - 1)


@caught_by("history/pace", "reports a message")
@tampering(REQUEST_HISTORY, "request")
def ignores_the_pace(request):
    request.ClearField("pace")


@caught_by("history/cancel", "RESULT_CANCELLED", silent=True)
@tampering(CANCEL_HISTORY, "request")
def confirms_a_history_cancel_and_goes_on(request):
    request.requester.user = user("somebody-else")


@caught_by("restrict/others-still-see", "RESULT_OK")
@tampering(RESTRICT_DISSEMINATION, "request", Lms)
def restricts_everyone(request):
    if request.restrict:
        del request.users[:]


@caught_by("radio/standing-emergency", "a radio state", silent=True)
@tampering(SUBSCRIBE, "response")
def tells_only_changes_of_state(response):
    if response.subscription_id:
        del response.radios[:]


@caught_by("radio/in-a-request", "a state with `emergency`")
@tampering(REQUEST_LOCATION, "response")
def answers_with_no_state(response):
    del response.radios[:]


@caught_by("radio/alert-with-no-fix", "a change to a state", silent=True)
@tampering(SUBSCRIBE, "response")
def tells_an_alert_only_with_a_position(response):
    if not response.reports:
        del response.radios[:]


@caught_by("radio/end-is-told", "emergency_ended")
@tampering(SUBSCRIBE, "response")
def does_not_mark_an_end(response):
    for state in response.radios:
        state.emergency_ended = False


@caught_by("radio/no-report-without-location", "a location in each report")
@tampering(SUBSCRIBE, "response")
def sends_an_alert_as_an_empty_report(response):
    for state in response.radios:
        response.reports.add(user=state.user, emergency=state.emergency)


@caught_by("radio/once-in-a-message", "states in a message")
@tampering(SUBSCRIBE, "response")
def doubles_its_states(response):
    response.radios.extend(list(response.radios))


@caught_by("radio/no-position-inside", "last_location")
@tampering(SUBSCRIBE, "response")
def passes_on_the_gateways_position(response):
    for state in response.radios:
        state.last_location.point.latitude = 45


@caught_by("group/members-complete", "the members listed")
@tampering(SUBSCRIBE, "response")
def calls_a_short_list_complete(response):
    del response.outcomes[:1]


@caught_by("radio/none-for-hidden-users", "no radio state")
class TellsOfAForbiddenEmergency(Border):
    def states(self, users, alarmed):
        return super().states(users | {user("forbidden")}, alarmed)


@caught_by("radio/none-for-forbidden-requester", "no radio state")
class TellsEverybodyOfAnEmergency(Border):
    def states(self, users, alarmed):
        return super().states(users | {user("emergency")}, alarmed)


class Leaky(Lms):
    """Goes on sending the reports of a target that has the result `despite`."""

    def news(self, feed, with_stored=False):
        batch, response = self.users.journal[feed.cursor :], super().news(feed, with_stored)
        silenced = {target[1] for (target, _), got in feed.told.items() if got == self.despite}
        response.reports.extend(report for report in batch if report.user in silenced)
        return response


@caught_by("cancel/no-report-afterwards", "after RESULT_CANCELLED")
class NotifiesAfterCancel(Leaky):
    despite = v1.RESULT_CANCELLED


@caught_by("policy/forbidden-among-others", "no report")
class NotifiesOfAForbiddenUser(Leaky):
    despite = v1.RESULT_DENIED


@caught_by("restrict/subscriber-is-notified", "after RESULT_RESTRICTED")
class NotifiesDespiteARestriction(Leaky):
    despite = v1.RESULT_RESTRICTED


@caught_by("subscribe/emergency-ignores-interval", "more report", silent=True)
class HoldsBackEmergencies(Border):
    def news(self, feed, with_stored=False):
        response = super().news(feed, with_stored)
        if feed.interval and not with_stored:
            del response.reports[:]
        return response


@caught_by("lease/replay-is-exact", "each report once")
class LosesWhatWasMissed(Border):
    def cursor_of(self, request):
        return len(self.users.journal)


@caught_by("lease/replay-or-gap", "or a gap")
class SaysNothingOfWhatWasMissed(LosesWhatWasMissed):
    pass


@caught_by("lease/replay-is-exact", "each report once")
class RepeatsOnResuming(Border):
    def cursor_of(self, request):
        return 0


@caught_by("lease/outlives-its-stream", "RESULT_OK")
class EndsTheLeaseWithItsStream(Border):
    def living_leases(self):
        self.leases = {key: lease for key, lease in self.leases.items() if lease.streams}
        return self.leases


@caught_by("policy/forbidden-looks-unknown/request", "the same")
class TellsWhoExists(Border):
    no_such_user = v1.RESULT_UNKNOWN_TARGET


@caught_by("policy/forbidden-requester/subscribe", "RESULT_DENIED")
class ServesEveryRequester(Border):
    def decide(self, requester, target):
        return super().decide("", target)


@caught_by("request/result-for-each-target", "status OK")
class FailsTheCallForOneTarget(Border):
    def decide(self, requester, target):
        if (result := super().decide(requester, target)) != v1.RESULT_OK:
            raise CallError("NOT_FOUND", "NO_SUCH_USER", "no such user")
        return result


@caught_by("malformed/field-is-named", "targets.users")
class BlamesTheWrongField(Border):
    async def serve(self, flow, request):
        if "x" in request.targets.users:
            raise FieldError("requester", "is wrong")
        async for response in super().serve(flow, request):
            yield response


@caught_by("policy/trigger-stays-inside", "UNIMPLEMENTED")
class TriggersAcrossTheBorder(Lms):
    endpoint = "border"


@caught_by("trigger/ends-with-the-stream", "original period", silent=True)
class KeepsATriggerAfterItsStream(Lms):
    def release(self, layer):
        layer.until = math.inf


@caught_by("certificate/revoked", "no message")
class IgnoresItsCrl(Border):
    def authenticator(self, keys):
        return keys.authenticator(with_crl=False)


class Plain(Border):
    """gRPC as it comes, in front of a correct server. It has RequestLocation alone."""

    demands_certificate = True

    def options(self):
        return server_options()

    def bind(self, server, keys):
        own, roots = keys.server.credentials, keys.authenticator().roots_pem
        secured = grpc.ssl_server_credentials(
            [(own.key_pem, own.chain_pem)], roots, self.demands_certificate
        )
        return server.add_secure_port("127.0.0.1:0", secured)

    @asynccontextmanager
    async def listening(self, keys):
        async def locate(data, context):
            try:
                async for reply in channel.unary_stream(REQUEST_LOCATION.path)(data):
                    yield reply
            except grpc.aio.AioRpcError as error:
                await context.abort(error.code(), from_status(error).message)

        async with super().listening(keys) as address:
            channel = keys.own.route(keys.caller, address).open(address)
            server = grpc.aio.server(options=self.options())
            handlers = {REQUEST_LOCATION.name: grpc.unary_stream_rpc_method_handler(locate)}
            name = flows.SUBSCRIBE.path.split("/")[1]
            server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(name, handlers)])
            port = self.bind(server, keys)
            await server.start()
            try:
                yield f"127.0.0.1:{port}"
            finally:
                await server.stop(None)
                await channel.close()


@caught_by("certificate/none", "no message")
class AcceptsNoCertificate(Plain):
    demands_certificate = False


@caught_by("certificate/impostor", "no message")
class TrustsEachCaForEveryName(Plain):
    pass


@caught_by("malformed/error-info", "ErrorInfo")
class GivesNoErrorDetails(Plain):
    pass


@caught_by("connection/pings-are-allowed", "stay open")
class HangsUpOnPings(Plain):
    def options(self):
        return []
