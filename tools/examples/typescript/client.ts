// Runs the five flows over mutual TLS, and exits with 1 unless each gives what it should.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { ConnectError, createClient } from "@connectrpc/connect";
import { createGrpcTransport } from "@connectrpc/connect-node";
import { ErrorInfoSchema } from "./gen/google/rpc/error_details_pb.js";
import { Element, ParameterStatus } from "./gen/mcgw/v1/configuration_pb.js";
import { type Outcome, Result } from "./gen/mcgw/v1/identity_pb.js";
import type { Location, RadioState, Report } from "./gen/mcgw/v1/location_pb.js";
import { LocationService, type SubscribeResponse } from "./gen/mcgw/v1/location_service_pb.js";

type Stream = AsyncIterator<SubscribeResponse>;

const [address, ca, cert, key, asker, user] = process.argv.slice(2);
if (!address || !ca || !cert || !key || !asker || !user) {
  console.error("usage: client HOST:PORT CA CERT KEY REQUESTER USER");
  process.exit(2);
}
const requester = { user: asker };
const targets = { users: [user] };
const service = createClient(
  LocationService,
  createGrpcTransport({
    baseUrl: `https://${address}`,
    nodeOptions: { ca: readFileSync(ca), cert: readFileSync(cert), key: readFileSync(key) },
    defaultTimeoutMs: 60_000,
  }),
);

async function run() {
  await locate();

  const subscription = service.subscribe({ requester, targets, updatesOnly: true });
  const stream: Stream = subscription[Symbol.asyncIterator]();
  const first = await receive(stream);
  expect(first.outcomes, Result.OK, Result.PENDING);
  console.log(`subscribe: ${first.subscriptionId}`);
  printStates(first.radios);
  const hasAccuracy = (location: Location) => location.horizontalAccuracyMetres !== undefined;
  for (let count = 0; count < 2; count++) {
    print("notification", await next(stream, hasAccuracy));
  }

  // Ask for the point alone, and see the accuracy go. Then see an empty configuration undo it.
  const configured = await service.configureTemporarily({
    requester,
    user,
    configuration: { routineElements: { elements: [Element.POINT] } },
    duration: { seconds: 60n },
  });
  expect([configured.outcome], Result.OK);
  assert(configured.parameters[0]?.status === ParameterStatus.ACCEPTED, "not accepted");
  print("configure", await next(stream, (location) => !hasAccuracy(location)));
  expect([(await service.configureTemporarily({ requester, user })).outcome], Result.OK);
  print("restore", await next(stream, hasAccuracy));

  await cancel(first.subscriptionId, stream);
}

/** Request and report. The stream ends when every target has its outcome. */
async function locate() {
  const reports: Report[] = [];
  const outcomes: Outcome[] = [];
  for await (const message of service.requestLocation({ requester, targets })) {
    printStates(message.radios);
    reports.push(...message.reports);
    outcomes.push(...message.outcomes);
  }
  expect(outcomes, Result.OK);
  console.log("request: RESULT_OK");
  assert(reports[0], "RESULT_OK came with no report");
  print("report", newest(reports[0]));
}

/** Closing the stream would leave the lease alive. Cancelling ends both. */
async function cancel(subscriptionId: string, stream: Stream) {
  const answer = await service.cancelSubscription({ requester, targets, subscriptionId });
  expect(answer.outcomes, Result.OK);
  const outcomes: Outcome[] = [];
  for (let item = await stream.next(); !item.done; item = await stream.next()) {
    outcomes.push(...item.value.outcomes);
  }
  expect(outcomes, Result.CANCELLED);
  console.log("cancel: RESULT_CANCELLED");
}

async function receive(stream: Stream): Promise<SubscribeResponse> {
  const item = await stream.next();
  assert(!item.done, "the subscription ended early");
  return item.value;
}

/** The next notification that is wanted. A message may hold several, or none. */
async function next(stream: Stream, wanted: (location: Location) => boolean): Promise<Location> {
  for (;;) {
    const message = await receive(stream);
    printStates(message.radios);
    const found = message.reports.map(newest).find(wanted);
    if (found) return found;
  }
}

function newest(report: Report): Location {
  assert(report.user === user, `a report of another user: ${report.user}`);
  const location = report.locations.at(-1);
  assert(location?.point && location.measureTime, "a location with no point or time");
  return location;
}

/** A later outcome replaces an earlier one, so the last is the one that counts. */
function expect(outcomes: (Outcome | undefined)[], wanted: Result, alternative = wanted) {
  const last = outcomes.at(-1);
  assert(last, "no outcome");
  assert(
    last.target === user && [wanted, alternative].includes(last.result),
    `${last.target} got RESULT_${Result[last.result]}, not RESULT_${Result[wanted]}`,
  );
}

function print(step: string, { point }: Location) {
  console.log(`${step}: ${user} ${point?.latitude} ${point?.longitude}`);
}

/** Emergencies and lost links, which may come with no report at all. */
function printStates(states: RadioState[]) {
  for (const state of states) {
    let words = "no emergency";
    // Once it is withheld the other fields are out of date, and no end will follow.
    if (state.withheld) words = "state unknown";
    else if (state.emergency) words = "EMERGENCY";
    else if (state.emergencyEnded) words = "emergency ended";
    if (!state.withheld && state.connected === false) words += ", link lost";
    console.log(`radio: ${state.user} ${words}`);
  }
}

run().catch((error: Error) => {
  console.error(`failed: ${error.message}`);
  for (const info of ConnectError.from(error).findDetails(ErrorInfoSchema)) {
    console.error(`reason: ${info.reason}`);
  }
  process.exit(1);
});
