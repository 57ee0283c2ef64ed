"""The library for dispatch software, MC service servers and radios. See docs/client.md."""

from mcgw.client.calls import Client
from mcgw.client.outbox import Receipt
from mcgw.client.radio import Radio
from mcgw.client.radio_states import RadioEvent, RadioStates, RadioStatus
from mcgw.client.subscription import Subscription
from mcgw.client.uplink import Uplink
from mcgw.model.errors import BadFileError, CallError, FieldError, McgwError

__all__ = [
    "BadFileError",
    "CallError",
    "Client",
    "FieldError",
    "McgwError",
    "Radio",
    "RadioEvent",
    "RadioStates",
    "RadioStatus",
    "Receipt",
    "Subscription",
    "Uplink",
]
