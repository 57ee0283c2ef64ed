"""Faults that release 3179354 had, each as edits that put it back into today's source.

An edit is a file under gateway/mcgw, text that it has once, and what takes that text's place.
"""

OLD_FAULTS = {
    "an alert with no fix is not sent": [
        ("client/fleet.py", "if not engine.criteria.cancelled and (report", "if False and (report"),
    ],
    "a radio that stands still does not tell the end": [
        ("client/fleet.py", "(report := engine.closing_report(now)) is not None", "False"),
        (
            "client/fleet.py",
            "self._send_urgent(unit, self._emergency_change(unit))\n        self._schedule",
            "self._schedule",
        ),
    ],
    "temporary elements alone cancel all reporting": [
        (
            "client/criteria.py",
            "and not configuration.ListFields()",
            'and configuration.HasField("emergency_elements")',
        ),
    ],
    "a bad bearing costs the report": [
        (
            "lms/radios/screening.py",
            "Findings(found.faults, ",
            "Findings(found.faults | {at: e[0] for at, e in dict(found.repairs).items()}, ",
        ),
    ],
    "an emergency report with an unusable position is no alert": [
        ("lms/radios/ingest.py", " if alert := self._alert_in(report):", " if alert := None:"),
    ],
    "a clock that has stepped back hides an emergency": [
        (
            "lms/state/latest.py",
            "        standing = self.in_emergency(user, label)\n",
            "        standing = self.in_emergency(user, label)\n"
            "        if self.latest_of(user, label) is not fix:\n"
            "            return\n",
        ),
    ],
    "a clock that has stepped back freezes the position": [
        ("lms/radios/screening.py", "            self._follow_clock(report)", "            pass"),
    ],
    "a report with no type ends an emergency": [
        (
            "lms/radios/screening.py",
            "        if report.emergency_unstated:\n",
            "        report.emergency_unstated = False\n        if False:\n",
        ),
    ],
    "the last report's flag stands for the radio's state": [
        (
            "lms/state/latest.py",
            "as_last_known(fix, emergency=False) for",
            "as_last_known(fix, emergency=fix.emergency) for",
        ),
    ],
    "a radio that is gone goes unnoticed": [
        ("lms/radios/links.py", "elif not connected and leading:", "elif False:"),
    ],
    "an ID that was affiliated before it was linked never reports": [
        ("lms/state/draft.py", "            self._merge(name, user)", "            pass"),
    ],
    "an ID that changes hands shows its new owner's past": [
        ("lms/delivery/messages.py", "if view and fix.position <= view.past_until:", "if False:"),
    ],
    "a replay goes by the members of now": [
        ("lms/rpc/subscribe.py", "held, cursor.horizon, terms", "held, None, terms"),
    ],
    "a store that was put back goes unnoticed": [
        ("lms/rpc/subscribe.py", 'cursor.fork(state.records.of("epoch", "")) if cursor else ', ""),
        ("lms/rpc/subscribe.py", " or cursor.horizon > state.position:", ":"),
    ],
    "a subscriber's interval holds back the end of an emergency": [
        ("lms/delivery/stream.py", "if fix.emergency or transition:", "if fix.emergency:"),
    ],
    "a subscription made in an outage gets no gap": [
        ("transport/follower.py", "        if self._late:\n", "        if False:\n"),
    ],
    "a member who is denied during a break stays OK": [
        ("transport/follower.py", "if each.members_complete and not each.via:", "if False:"),
    ],
    "terms on a group's rule bind nothing": [
        ("border/policy/grants.py", "if of_set is self:", "if True:"),
    ],
    "a deny rule that names an external ID protects nobody": [
        ("border/policy/authorizer.py", "if outside and outside != name and", "if False and"),
    ],
    "a request for a group asks a hidden member's radio": [
        (
            "border/rpc/locate.py",
            "return _settle_and_ask(call, request)",
            "request.gateway_options.SetInParent()\n"
            "        return forward(call.link, REQUEST_LOCATION, request, call.call)",
        ),
    ],
    "a position that min_interval holds is lost on a resume": [
        ("border/session/subscription.py", "if resumed and may_be_held and", "if False and"),
    ],
    "min_interval counts for each rule apart": [
        ("border/session/throttle.py", "for other, pin in pins.items():", "for other, pin in ():"),
    ],
    "one radio's routine report hides another's emergency": [
        (
            "border/session/states.py",
            "        is_later = nanoseconds",
            "        for other in entry.radios.known.values():\n"
            "            other.alarm_cover = other.alarm_cover if other is radio else NO_COVER\n"
            "        is_later = nanoseconds",
        ),
    ],
    "not_before judges an emergency by the radio's clock": [
        (
            "border/session/states.py",
            "choose(radio.alarm, True, time) for",
            "choose(radio.alarm, True, None if radio.alarm else time) for",
        ),
    ],
    "a token's length counts hidden members": [
        ("border/rpc/tokens.py", "stated) + padding", "stated)"),
        ("lms/delivery/cursor.py", "return fixed + _OWED.pack(", "return fixed + bytes_of_owed("),
        ("lms/delivery/cursor.py", "_OWED.unpack(data[", "_OWED.unpack_from(data["),
        (
            "lms/delivery/cursor.py",
            "def _not_yours(",
            "def bytes_of_owed(count, *offsets):\n"
            "    return _OWED.pack(count, *offsets) + bytes(8 * count)\n"
            "def _not_yours(",
        ),
    ],
    "who-saw misses a person's other ID": [
        ("audit/search.py", ', *target.get("ids", ()))', ")"),
    ],
}
