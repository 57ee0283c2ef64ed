from mcgw import v1
from mcgw.border.session.throttle import Pins, Slots, Throttle
from mcgw.model.flows import MAX_BATCH_BYTES


def test_a_fleet_that_falls_silent_is_released_whole_in_messages_that_fit():
    pacer, users = Throttle(Pins()), [f"sip:{'u' * 200}{n}@fire.internal" for n in range(6000)]
    for second in (1, 2):
        for user in users:
            report = v1.Report(user=user, locations=[{"measure_time": {"seconds": second}}])
            assert pacer.admit(("rail", "rule", user, ""), report, 60, second) == (second == 1)
    messages = []
    while pacer.due <= 200:
        messages.append(v1.SubscribeResponse(reports=pacer.release(200)))
    assert [report.user for message in messages for report in message.reports] == users
    assert max(message.ByteSize() for message in messages) < MAX_BATCH_BYTES


def test_reports_under_a_short_interval_do_not_split_the_slot_of_a_long_one():
    slots = Slots()
    sent = []
    for second in reversed(range(610, 700, 10)):
        report = v1.Report(locations=[{"measure_time": {"seconds": second}}])
        sent += slots.add(report, 5 if second % 20 else 600)
    times = [each.locations[0].measure_time.seconds for each in sent + slots.flush()]
    assert times == [690, 670, 650, 630, 620, 610]
