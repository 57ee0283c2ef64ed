package example;

import com.google.protobuf.Any;
import com.google.protobuf.Duration;
import com.google.rpc.ErrorInfo;
import io.grpc.Deadline;
import io.grpc.Grpc;
import io.grpc.ManagedChannel;
import io.grpc.StatusRuntimeException;
import io.grpc.TlsChannelCredentials;
import io.grpc.protobuf.StatusProto;
import java.io.File;
import java.io.IOException;
import java.util.Iterator;
import java.util.List;
import java.util.concurrent.TimeUnit;
import java.util.function.Predicate;
import org.mcgw.v1.*;

/** Runs the five flows over mutual TLS, and exits with 1 unless each gives what it should. */
public final class Client {
  private final LocationServiceGrpc.LocationServiceBlockingStub service;
  private final Requester requester;
  private final String user;
  private final Targets targets;

  public static void main(String[] args) throws IOException {
    if (args.length != 6) {
      System.err.println("usage: Client HOST:PORT CA CERT KEY REQUESTER USER");
      System.exit(2);
    }
    try {
      var tls =
          TlsChannelCredentials.newBuilder()
              .trustManager(new File(args[1]))
              .keyManager(new File(args[2]), new File(args[3]))
              .build();
      ManagedChannel channel = Grpc.newChannelBuilder(args[0], tls).build();
      new Client(channel, args[4], args[5]).run();
      channel.shutdown();
      return;
    } catch (StatusRuntimeException failure) {
      System.err.println("failed: " + failure.getMessage());
      for (Any detail : StatusProto.fromThrowable(failure).getDetailsList()) {
        if (detail.is(ErrorInfo.class)) {
          System.err.println("reason: " + detail.unpack(ErrorInfo.class).getReason());
        }
      }
    } catch (IOException | IllegalStateException failure) {
      System.err.println("failed: " + failure.getMessage());
    }
    System.exit(1);
  }

  Client(ManagedChannel channel, String requester, String user) {
    Deadline deadline = Deadline.after(60, TimeUnit.SECONDS);
    this.service = LocationServiceGrpc.newBlockingStub(channel).withDeadline(deadline);
    this.requester = Requester.newBuilder().setUser(requester).build();
    this.user = user;
    this.targets = Targets.newBuilder().addUsers(user).build();
  }

  void run() {
    locate();

    var request = SubscribeRequest.newBuilder().setRequester(requester).setTargets(targets);
    Iterator<SubscribeResponse> stream = service.subscribe(request.setUpdatesOnly(true).build());
    SubscribeResponse first = stream.next();
    expect(first.getOutcomesList(), Result.RESULT_OK, Result.RESULT_PENDING);
    System.out.println("subscribe: " + first.getSubscriptionId());
    printStates(first.getRadiosList());
    for (int count = 0; count < 2; count++) {
      print("notification", next(stream, Location::hasHorizontalAccuracyMetres));
    }

    // Ask for the point alone, and see the accuracy go. Then see an empty configuration undo it.
    var pointOnly = ElementSet.newBuilder().addElements(Element.ELEMENT_POINT);
    configure(ReportingConfiguration.newBuilder().setRoutineElements(pointOnly).build(), 1);
    print("configure", next(stream, location -> !location.hasHorizontalAccuracyMetres()));
    configure(ReportingConfiguration.getDefaultInstance(), 0);
    print("restore", next(stream, Location::hasHorizontalAccuracyMetres));

    cancel(first.getSubscriptionId(), stream);
  }

  /** Request and report. The stream ends when every target has its outcome. */
  void locate() {
    var request = RequestLocationRequest.newBuilder().setRequester(requester).setTargets(targets);
    var answer = RequestLocationResponse.newBuilder();
    service.requestLocation(request.build()).forEachRemaining(answer::mergeFrom);
    printStates(answer.getRadiosList());
    expect(answer.getOutcomesList(), Result.RESULT_OK);
    System.out.println("request: RESULT_OK");
    check(answer.getReportsCount() > 0, "RESULT_OK came with no report");
    print("report", newest(answer.getReports(0)));
  }

  void configure(ReportingConfiguration configuration, int parameters) {
    var answer =
        service.configureTemporarily(
            ConfigureTemporarilyRequest.newBuilder()
                .setRequester(requester)
                .setUser(user)
                .setConfiguration(configuration)
                .setDuration(Duration.newBuilder().setSeconds(60))
                .build());
    expect(List.of(answer.getOutcome()), Result.RESULT_OK);
    long accepted =
        answer.getParametersList().stream()
            .filter(each -> each.getStatus() == ParameterStatus.PARAMETER_STATUS_ACCEPTED)
            .count();
    check(accepted == parameters, "not accepted: " + answer.getParametersList());
  }

  /** Closing the stream would leave the lease alive. Cancelling ends both. */
  void cancel(String subscriptionId, Iterator<SubscribeResponse> stream) {
    var request = CancelSubscriptionRequest.newBuilder().setSubscriptionId(subscriptionId);
    request.setRequester(requester).setTargets(targets);
    expect(service.cancelSubscription(request.build()).getOutcomesList(), Result.RESULT_OK);
    var rest = SubscribeResponse.newBuilder();
    stream.forEachRemaining(rest::mergeFrom);
    expect(rest.getOutcomesList(), Result.RESULT_CANCELLED);
    System.out.println("cancel: RESULT_CANCELLED");
  }

  /** The next notification that is wanted. A message may hold several, or none. */
  Location next(Iterator<SubscribeResponse> stream, Predicate<Location> wanted) {
    while (stream.hasNext()) {
      SubscribeResponse message = stream.next();
      printStates(message.getRadiosList());
      for (Report report : message.getReportsList()) {
        if (wanted.test(newest(report))) {
          return newest(report);
        }
      }
    }
    throw new IllegalStateException("the subscription ended early");
  }

  Location newest(Report report) {
    check(report.getUser().equals(user), "a report of another user: " + report.getUser());
    check(report.getLocationsCount() > 0, "a report with no location");
    Location location = report.getLocations(report.getLocationsCount() - 1);
    check(location.hasPoint() && location.hasMeasureTime(), "a location with no point or time");
    return location;
  }

  /** A later outcome replaces an earlier one, so the last is the one that counts. */
  void expect(List<Outcome> outcomes, Result... wanted) {
    check(!outcomes.isEmpty(), "no outcome");
    Outcome last = outcomes.get(outcomes.size() - 1);
    boolean good = last.getTarget().equals(user) && List.of(wanted).contains(last.getResult());
    check(good, last.getTarget() + " got " + last.getResult() + ", not " + wanted[0]);
  }

  void print(String step, Location location) {
    Point point = location.getPoint();
    System.out.println(step + ": " + user + " " + point.getLatitude() + " " + point.getLongitude());
  }

  /** Emergencies and lost links, which may come with no report at all. */
  static void printStates(List<RadioState> states) {
    for (RadioState state : states) {
      String words = "no emergency";
      if (state.getWithheld()) { // The other fields are out of date, and no end will follow.
        words = "state unknown";
      } else if (state.getEmergency()) {
        words = "EMERGENCY";
      } else if (state.getEmergencyEnded()) {
        words = "emergency ended";
      }
      if (!state.getWithheld() && state.hasConnected() && !state.getConnected()) {
        words += ", link lost";
      }
      System.out.println("radio: " + state.getUser() + " " + words);
    }
  }

  static void check(boolean holds, String otherwise) {
    if (!holds) {
      throw new IllegalStateException(otherwise);
    }
  }
}
