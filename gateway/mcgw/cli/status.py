"""mcgw status"""

import sys
import time

import click
from google.protobuf.timestamp_pb2 import Timestamp

from mcgw import v1
from mcgw.cli.admin import Ask, as_operator
from mcgw.cli.common import counted, json_option, print_json, print_table
from mcgw.model.errors import printable
from mcgw.model.settings import enum_word
from mcgw.model.times import iso, seconds


@click.command()
@as_operator
@json_option
def command(ask: Ask, as_json: bool) -> None:
    """Show a running gateway's links, traffic and certificates.

    The exit status is 1 if a link is down, the audit log cannot be written, or the last reload
    was refused.
    """
    status = ask("GetStatus", v1.GetStatusRequest())
    links = [status.lms, *status.partners]
    down = [link for link in links if link.state == v1.LINK_STATE_DOWN]
    troubles = [f"{link.name} is down: {link.detail}" for link in down]
    if status.audit_error:
        troubles.append(f"the audit log cannot be written: {status.audit_error}")
    if status.reload_error:
        troubles.append(f"the last reload was refused: {status.reload_error}")
    if as_json:
        print_json(status)
    else:
        _print(status)
        for trouble in troubles:
            click.secho(printable(trouble, 2000), fg="red")
    sys.exit(bool(troubles))


def _print(status: v1.GetStatusResponse) -> None:
    started, loaded = iso(seconds(status.start_time)), iso(seconds(status.load_time))
    click.echo(f"{status.system}: mcgw {status.version}, started {started}, loaded {loaded}\n")
    lms = status.lms
    rows = [[lms.name, _state(lms), *"-" * 4, _days_left(lms.certificate_expire_time)]]
    for link in status.partners:
        counts = (link.open_subscriptions, link.calls, link.reports_sent, link.reports_received)
        left = _days_left(link.certificate_expire_time)
        rows.append([link.name, _state(link), *(f"{count:,}" for count in counts), left])
    print_table(["link", "state", "subscriptions", "calls", "sent", "received", "expires in"], rows)
    click.echo()
    certificates = [(each.name, _days_left(each.expire_time)) for each in status.certificates]
    print_table(["certificate", "expires in"], certificates)


def _state(link: v1.LinkStatus) -> str:
    return enum_word(v1.LinkState, link.state)


def _days_left(expiry: Timestamp) -> str:
    left = seconds(expiry) - time.time()
    return counted(int(left // 86_400), "day") if left > 0 else "expired"
