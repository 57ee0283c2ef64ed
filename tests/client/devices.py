"""A scripted DeviceService and DirectoryService behind a real listener."""

import asyncio

from mcgw import v1
from mcgw.client import Client
from mcgw.model.times import duration, timestamp
from mcgw.pki.peers import Members
from mcgw.transport import process
from mcgw.transport.listener import Listener
from mcgw.v1 import device_service_pb2, directory_service_pb2

ANN, BOB = "sip:ann@fire.example", "sip:bob@fire.example"


def fix(latitude=45.0, longitude=13.0, at=1_700_000_000, **more):
    point = v1.Point(latitude=latitude, longitude=longitude)
    return v1.Location(measure_time=timestamp(at), point=point, **more)


def report(number, user=ANN, **more):
    """A report that `numbers` knows again."""
    return v1.Report(user=user, locations=[fix(at=number)], **more)


def numbers(reports):
    return [each.locations[0].measure_time.seconds for each in reports]


def on(event, **more):
    if "period" in more:
        more["period"] = duration(more["period"])
    return v1.Trigger(event=v1.TriggerEvent.Value(f"TRIGGER_EVENT_{event.upper()}"), **more)


def configuration(*routine, emergency=None, stored=None, min_interval=None, **more):
    sets = {"routine": routine or None, "emergency": emergency, "storage": stored}
    for name, triggers in sets.items():
        if triggers is not None:
            more[f"{name}_triggers"] = v1.TriggerSet(triggers=triggers)
    return v1.ReportingConfiguration(min_interval=min_interval and duration(min_interval), **more)


class Devices:
    """Stores each batch once, as the contract asks, and can withhold acknowledgements."""

    def __init__(self, default=None):
        self.default = default or v1.ReportingConfiguration()
        self.configurations, self.sequences = {}, {}
        self.reports, self.requests = [], []
        self.acknowledging, self.repeats = True, 0
        self.outgoing = None

    def sent(self, field):
        return [item for request in self.requests for item in getattr(request, field)]

    async def UpdateDirectory(self, request, call):
        for change in request.changes:
            if change.HasField("configuration"):
                self.configurations[change.user] = change.configuration
        return v1.UpdateDirectoryResponse()

    async def Attach(self, requests, call):
        self.outgoing = outgoing = asyncio.Queue()
        reader = asyncio.create_task(self._read(requests, outgoing))
        try:
            yield v1.AttachResponse()
            while True:
                yield await outgoing.get()
        finally:
            await process.cancel(reader)

    async def _read(self, requests, outgoing):
        sender = ""
        async for request in requests:
            self.requests.append(request)
            sender, response = sender or request.sender_id, v1.AttachResponse()
            for each in request.registrations:
                given = self.configurations.get(each.radio.user, self.default)
                response.configurations.add(radios=[each.radio], configuration=given)
            if request.batch.sequence > self.sequences.get(sender, 0):
                self.sequences[sender] = request.batch.sequence
                self.reports += request.batch.reports
            elif request.batch.sequence:
                self.repeats += 1
            if self.acknowledging:
                response.acknowledged_sequence = request.batch.sequence
            outgoing.put_nowait(response)


async def serve(net, devices):
    listener = Listener("127.0.0.1:0", net.server.credentials, Members(net.pki.trust, {}))
    listener.add(device_service_pb2.DESCRIPTOR.services_by_name["DeviceService"], devices)
    listener.add(directory_service_pb2.DESCRIPTOR.services_by_name["DirectoryService"], devices)
    net.push_async_callback(listener.stop, 0)
    await listener.start()
    return listener


def connect(net, *ends, issued=None, **options):
    issued = issued or net.caller
    addresses = [end.address for end in ends]
    client = Client(addresses, cert=issued.cert, key=issued.key, ca=net.pki.ca, **options)
    net.push_async_callback(client.close)
    return client
