"""Faults that release 3179354 had, each as edits that put it back into today's source.

An edit is a file under gateway/mcgw, text that it has once, and what takes that text's place.
The search for a fault begins at its seed, where it was last found. That only saves time.
"""

OLD_FAULTS = {
    "an alert with no fix is not sent": (
        10,
        ("client/fleet.py", "if not engine.criteria.cancelled and (report", "if False and (report"),
    ),
    "a radio that stands still does not tell the end": (
        175,
        ("client/fleet.py", "(report := engine.closing_report(now)) is not None", "False"),
        (
            "client/fleet.py",
            "self._send_urgent(unit, self._emergency_change(unit))\n        self._schedule",
            "self._schedule",
        ),
    ),
    "temporary elements alone cancel all reporting": (
        534,
        (
            "client/criteria.py",
            "and not configuration.ListFields()",
            'and configuration.HasField("emergency_elements")',
        ),
    ),
    "a bad bearing costs the report": (
        2,
        (
            "lms/radios/screening.py",
            "Findings(found.faults, ",
            "Findings(found.faults | {at: e[0] for at, e in dict(found.repairs).items()}, ",
        ),
    ),
    "an emergency report with an unusable position is no alert": (
        14,
        ("lms/radios/ingest.py", " if alert := self._alert_in(report):", " if alert := None:"),
    ),
    "a clock that has stepped back hides an emergency": (
        14,
        (
            "lms/state/latest.py",
            "        standing = self.in_emergency(user, label)\n",
            "        standing = self.in_emergency(user, label)\n"
            "        if self.latest_of(user, label) is not fix:\n"
            "            return\n",
        ),
    ),
    "a clock that has stepped back freezes the position": (
        16,
        ("lms/radios/screening.py", "            self._follow_clock(report)", "            pass"),
    ),
    "a report with no type ends an emergency": (
        42,
        (
            "lms/radios/screening.py",
            "        if report.emergency_unstated:\n",
            "        report.emergency_unstated = False\n        if False:\n",
        ),
    ),
    "the last report's flag stands for the radio's state": (
        199,
        (
            "lms/state/latest.py",
            "as_last_known(fix, emergency=False) for",
            "as_last_known(fix, emergency=fix.emergency) for",
        ),
    ),
    "a radio that is gone goes unnoticed": (
        203,
        ("lms/radios/links.py", "elif not connected and leading:", "elif False:"),
    ),
    "an ID that was affiliated before it was linked never reports": (
        40,
        ("lms/state/draft.py", "            self._merge(name, user)", "            pass"),
    ),
    "a replay goes by the members of now": (
        97,
        ("lms/rpc/subscribe.py", "held, cursor.horizon, terms", "held, None, terms"),
    ),
    "a store that was put back goes unnoticed": (
        45,
        ("lms/rpc/subscribe.py", 'cursor.fork(state.records.of("epoch", "")) if cursor else ', ""),
        ("lms/rpc/subscribe.py", " or cursor.horizon > state.position:", ":"),
    ),
    "a subscriber's interval holds back the end of an emergency": (
        0,
        ("lms/delivery/stream.py", "if fix.emergency or transition:", "if fix.emergency:"),
    ),
    "a subscription made in an outage gets no gap": (
        166,
        ("transport/follower.py", "        if self._late:\n", "        if False:\n"),
    ),
    "a member who is denied during a break stays OK": (
        348,
        ("transport/follower.py", "if each.members_complete and not each.via:", "if False:"),
    ),
    "terms on a group's rule bind nothing": (
        320,
        ("border/policy/grants.py", "if of_set is self:", "if True:"),
    ),
    "a deny rule that names an external ID protects nobody": (
        223,
        ("border/policy/authorizer.py", "if outside and outside != name and", "if False and"),
    ),
    "a request for a group asks a hidden member's radio": (
        36,
        (
            "border/rpc/locate.py",
            "return _settle_and_ask(call, request)",
            "request.gateway_options.SetInParent()\n"
            "        return forward(call.link, REQUEST_LOCATION, request, call.call)",
        ),
    ),
    "one radio's routine report hides another's emergency": (
        22,
        (
            "border/session/states.py",
            "        is_later = nanoseconds",
            "        for other in entry.radios.known.values():\n"
            "            other.alarm_cover = other.alarm_cover if other is radio else NO_COVER\n"
            "        is_later = nanoseconds",
        ),
    ),
    "not_before judges an emergency by the radio's clock": (
        96,
        (
            "border/session/states.py",
            "choose(radio.alarm, True, time) for",
            "choose(radio.alarm, True, None if radio.alarm else time) for",
        ),
    ),
    "who-saw misses a person's other ID": (
        141,
        ("audit/search.py", ', *target.get("ids", ()))', ")"),
    ),
}
