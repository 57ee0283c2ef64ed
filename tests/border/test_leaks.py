"""Searches all that leaves the border, under random policies, mappings and traffic."""

import time
from collections import Counter
from random import Random

import pytest

from mcgw import v1
from mcgw.border.policy import field_allowlist
from mcgw.border.session.throttle import Pins
from mcgw.model import flows
from mcgw.model.errors import CallError
from mcgw.model.flows import ALIAS, GROUP
from mcgw.model.times import seconds, timestamp
from tests.border import worlds
from tests.border.owner import HERE, report
from tests.border.rig import CAR, CROSSING, ENGINE_1, U1, request_for, rule
from tests.border.worlds import ALIAS_ID, GROUP_ID, MARK, USERS
from tests.support.messages import parts_of

UNKNOWN_FIELD = b"\xfa\x7f\x08internal"
FIELDS = {
    "point": {"point", "precision_metres"},
    "accuracy": {"horizontal_accuracy_metres", "vertical_accuracy_metres"},
    "speed": {"speed_metres_per_second"},
    "bearing": {"bearing_degrees"},
    "altitude": {"altitude_metres"},
    "neighbour_cells": {"neighbour_ecgis", "neighbour_ncgis"},
}


def plant_unknown_fields(message):
    for part in list(parts_of(message)):
        part.MergeFromString(UNKNOWN_FIELD)


def assert_clean(*things):
    for thing in things:
        if hasattr(thing, "SerializeToString"):
            data = thing.SerializeToString()
            thing.DiscardUnknownFields()
            assert thing.SerializeToString() == data, "an unknown field crossed"
        else:
            data = repr(thing).encode()
        assert b"internal" not in data
        assert not any(b"%b%d@" % (MARK.encode(), n) in data for n in range(10, 22))
        assert b"radio of" not in data


def make_traffic(random, now):
    """Each report has a time of its own, by which it is known again."""
    ages = iter(random.sample(range(1, 4000), 100))
    return {
        user: [
            report(
                user,
                (HERE[0] + random.choice([0, 0, 1]) + random.uniform(-0.005, 0.005), HERE[1]),
                when=now - age,
                emergency=random.random() < 0.3,
                ue_label=random.choice(["", "cab", f"radio of {user[4:8].upper()}", user]),
                functional_aliases=random.choice([[], [f"sip:{MARK}19@a.internal"]]),
                service_ids=[v1.ServiceId(id=user)],
                trigger_ids=["internal"],
            )
            for age in sorted((next(ages) for _ in range(random.randint(1, 6))), reverse=True)
        ]
        for user in USERS[1:]
    }


def applying_terms(grants, true, now, history):
    when, point = seconds(true.locations[0].measure_time), true.locations[0].point
    for grant in grants:
        terms = grant["terms"]
        if not (
            ("emergency_only" in terms and not true.emergency)
            or ("area" in terms and abs(point.latitude - HERE[0]) > 0.01)
            or ("not_before" in grant and when < grant["not_before"].timestamp())
        ):
            if history and "history_reach" in terms and when < now - 600:
                return
            yield terms


def within(terms, crossed, true):
    (location,) = crossed.locations
    elements = ["point", "accuracy"] if "precision" in terms else terms.get("elements")
    allowed = {f for each in elements or worlds.ELEMENTS for f in FIELDS.get(each, [each])}
    return (
        {field.name for field, _ in location.ListFields()} <= allowed | {"measure_time"}
        and ("precision" not in terms or location.point != true.locations[0].point)
        and ("ue_label" not in terms or not crossed.ue_label)
    )


def random_request(random, flow, requester, names):
    fields = {}
    if hasattr(flow.request(), "targets"):
        fields = {"aliases": names[-2:-1], "groups": names[-1:]} if random.random() < 0.5 else {}
    if flow is flows.CANCEL_SUBSCRIPTION and random.random() < 0.5:
        fields["subscriber"] = random.choice(names)
    if flow is flows.CONFIGURE_TEMPORARILY and random.random() < 0.5:
        fields = {"ue_label": "cab", "functional_alias": random.choice(["", names[-2]])}
    users = random.sample(names[:-2], 4 if hasattr(flow.request(), "targets") else 1)
    return request_for(flow, *users, requester=requester, **fields)


@pytest.mark.parametrize("first_seed", [0, 100, 200])
async def test_nothing_withheld_leaves_the_border(rig, first_seed):
    rig.config["domains"], checked = worlds.DOMAINS, Counter()
    for seed in range(first_seed, first_seed + 15):
        random, now = Random(seed), int(time.time())
        rules = worlds.random_rules(random, now, rig.area())
        for partner in rig.partners.values():
            partner["mapping"] = worlds.random_mapping(random)
        await rig.reload(*rules)
        rig.gateway.runtime.pins = Pins()
        rig.lms.reports = make_traffic(random, now)
        rig.lms.sets = {(ALIAS, ALIAS_ID): USERS[1:3], (GROUP, GROUP_ID): USERS[1:]}
        every = (each for reports in rig.lms.reports.values() for each in reports)
        truth = {each.locations[0].measure_time.seconds: each for each in every}

        def tamper(response, random=random):
            plant_unknown_fields(response)
            if random.random() < 0.1:
                code = random.choice(["INTERNAL", "INVALID_ARGUMENT", "PERMISSION_DENIED"])
                raise CallError(code, "internal", f"no {USERS[0]} at lms.a.internal")

        rig.lms.tamper = tamper
        for name, caller in (("police", rig.police), ("rail", rig.rail)):
            ids = rig.gateway.runtime.state.partners[name].ids
            known = enumerate([*USERS, ALIAS_ID, GROUP_ID])
            names = [ids.to_external(each) or f"sip:guess-{n}@fire.example" for n, each in known]
            for flow in CROSSING * 2:
                requester = random.choice(worlds.REQUESTERS[name])
                answer = await caller.send(flow, random_request(random, flow, requester, names))
                assert_clean(*answer.messages, vars(answer.error or Exception()), answer.metadata)
                for crossed in answer.reports:
                    true = truth[crossed.locations[0].measure_time.seconds]
                    assert crossed.user == ids.to_external(true.user)
                    question = ("inbound", name, requester, flow.action, "user", true.user, now)
                    _, grants = worlds.evaluate(rules, *question)
                    history = flow is flows.REQUEST_HISTORY
                    allowed = list(applying_terms(grants, true, now, history))
                    # The reach of history moves while the test runs, so a later rule may apply.
                    allowed = allowed if history else allowed[:1]
                    assert any(within(terms, crossed, true) for terms in allowed), (seed, crossed)
                    checked[flow.name] += 1
    assert len(checked) == 3
    assert min(checked.values()) > 10


def careless_states(random, traffic):
    """A state for every user, asked for or not, with all that only a gateway may know."""
    states = {}
    for user, reports in traffic.items():
        emergency = random.random() < 0.7
        states[user] = v1.RadioState(
            user=user,
            ue_label=random.choice(["cab", user, f"radio of {user[4:8].upper()}"]),
            emergency=emergency,
            connected=emergency and random.random() < 0.5,
            functional_aliases=[ALIAS_ID, f"sip:{MARK}19@a.internal"],
            groups=[GROUP_ID],
            last_location=reports[-1].locations[0],
            change_time=timestamp(time.time()),
            confirm_time=timestamp(time.time()),
        )
    return states


def may_know(terms, crossed, true):
    """Of an emergency, or else that the radio has lost its link."""
    is_inside = abs(true.last_location.point.latitude - HERE[0]) <= 0.01
    return (
        ("emergency_only" not in terms or true.emergency)
        and ("area" not in terms or is_inside)
        and ("ue_label" not in terms or not crossed.ue_label)
    )


@pytest.mark.parametrize("first_seed", [0, 100])
async def test_no_radio_state_crosses_beyond_the_terms_and_no_context_at_all(rig, first_seed):
    rig.config["domains"] = worlds.DOMAINS
    checked = Counter()
    for seed in range(first_seed, first_seed + 20):
        random = Random(seed)
        now = int(time.time())
        rules = worlds.random_rules(random, now, rig.area())
        for partner in rig.partners.values():
            partner["mapping"] = worlds.random_mapping(random)
        await rig.reload(*rules)
        traffic = make_traffic(random, now)
        states = careless_states(random, traffic)
        # With no report in the answers, each state that crosses is one of these.
        rig.lms.reports = {user: [] for user in traffic}
        rig.lms.sets = {(ALIAS, ALIAS_ID): USERS[1:3], (GROUP, GROUP_ID): USERS[1:]}
        context = v1.GatewayContext(
            people=[{"user": user, "ids": [user, f"sip:{MARK}18@b.internal"]} for user in USERS],
            positions=[report(USERS[0], ue_label="radio of nobody")],
            opening_complete=True,
        )

        def tamper(response, states=states, context=context):
            response.radios.extend(states.values())
            response.radios.add(user="internal", emergency=True)
            response.gateway_context.CopyFrom(context)
            plant_unknown_fields(response)

        rig.lms.tamper = tamper
        ids = rig.gateway.runtime.state.partners["police"].ids
        known = enumerate([*USERS, ALIAS_ID, GROUP_ID])
        names = [ids.to_external(each) or f"sip:guess-{n}@fire.example" for n, each in known]
        for flow in (flows.REQUEST_LOCATION, flows.SUBSCRIBE) * 2:
            requester = random.choice(worlds.REQUESTERS["police"])
            request = random_request(random, flow, requester, names)
            answer = await rig.police.send(flow, request)
            assert_clean(*answer.messages)
            assert not any(each.HasField("gateway_context") for each in answer.messages)
            assert not answer.reports
            for crossed in (state for each in answer.messages for state in each.radios):
                assert not (crossed.HasField("last_location") or crossed.HasField("confirm_time"))
                assert crossed.user in request.targets.users or request.targets.groups
                true = states[ids.to_internal(crossed.user)]
                question = ("inbound", "police", requester, flow.action, "user", true.user, now)
                _, grants = worlds.evaluate(rules, *question)
                assert any(may_know(e["terms"], crossed, true) for e in grants), (seed, crossed)
                checked[flow.name, crossed.emergency] += 1
    assert len(checked) == 4


@pytest.mark.parametrize(
    "fault",
    [
        {"ue_label": "line\nbreak"},
        {"change_time": {"seconds": 2**60}},
        {"confirm_time": {"nanos": -1}},
        {"last_location": {"point": {"latitude": 91}}},
    ],
    ids=lambda fault: next(iter(fault)),
)
async def test_a_bad_part_of_a_radio_state_does_not_cross_and_the_emergency_does(rig, fault):
    rig.lms.tamper = lambda response: response.radios.add(user=U1, emergency=True, **fault)
    stream = await rig.police.watch(ENGINE_1)
    assert list(stream.first.radios) == [v1.RadioState(user=ENGINE_1, emergency=True)]


async def test_gateway_options_and_context_stay_between_a_gateway_and_its_own_lms(rig):
    options = v1.GatewayOptions(hints=[{"user": U1, "via": "sip:planted@fire.example"}])
    await rig.police.locate(ENGINE_1, gateway_options=options)
    assert rig.lms.requests and "planted" not in repr(rig.lms.requests)

    def tamper(response):
        response.radios.add(user=CAR, emergency=True, last_location=report(CAR).locations[0])
        response.radios.add(user=U1, emergency=True)
        response.gateway_context.people.add(user=CAR, ids=[CAR, U1])

    rig.far["police"].tamper = tamper
    (answer,) = (await rig.inside.locate(CAR, gateway_options=options)).messages
    assert not rig.far["police"].requests[0].HasField("gateway_options")
    assert not answer.HasField("gateway_context")
    assert list(answer.radios) == [v1.RadioState(user=CAR, emergency=True)]


async def test_our_requests_to_a_partner_hold_no_internal_id_or_unknown_field(rig):
    rig.config["domains"] = worlds.DOMAINS
    for seed in range(8):
        random = Random(seed)
        for partner in rig.partners.values():
            partner["mapping"] = worlds.random_mapping(random)
        await rig.reload(rule(direction="outbound"))
        for flow in CROSSING:
            request = request_for(flow, CAR, requester=random.choice(USERS))
            request.requester.MergeFrom(v1.Requester(functional_alias=ALIAS_ID, system="internal"))
            if flow is flows.CANCEL_SUBSCRIPTION:
                request.subscriber, request.subscriber_system = random.choice(USERS), "internal"
            if flow is flows.CONFIGURE_TEMPORARILY:
                request.configuration.routine_triggers.triggers[0].id = "internal"
            plant_unknown_fields(request)
            await rig.inside.send(flow, request)
    sent = rig.far["police"].requests
    assert {type(each) for each in sent} == {flow.request for flow in CROSSING}
    assert_clean(*sent)


def test_every_field_of_the_contract_has_one_decision():
    def walk(descriptor):
        for field in descriptor.fields:
            yield descriptor.name, field.name
            stays = field.name in field_allowlist.STAYS.get(descriptor.name, "").split()
            if field.message_type and field.message_type.file.package == "mcgw.v1" and not stays:
                yield from walk(field.message_type)

    roots = (each.DESCRIPTOR for flow in CROSSING for each in (flow.request, flow.response))
    decided = [
        (message, field)
        for table in (field_allowlist.COPIED, field_allowlist.MAPPED, field_allowlist.STAYS)
        for message, fields in table.items()
        for field in fields.split()
    ]
    assert sorted(decided) == sorted({each for root in roots for each in walk(root)})
