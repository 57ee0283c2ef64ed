// Command client runs the five flows over mutual TLS, and exits with 1 unless each gives what it
// should.
package main

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"os"
	"slices"
	"time"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "mcgw.example/gen/mcgw/v1"
	"mcgw.example/pki"
)

type subscription = grpc.ServerStreamingClient[pb.SubscribeResponse]

type client struct {
	service   pb.LocationServiceClient
	requester *pb.Requester
	user      string
	targets   *pb.Targets
}

func main() {
	log.SetFlags(0)
	if len(os.Args) != 7 {
		log.Print("usage: client HOST:PORT CA CERT KEY REQUESTER USER")
		os.Exit(2)
	}
	roots, own, err := pki.Load(os.Args[2], os.Args[3], os.Args[4])
	must(err)
	mutual := credentials.NewTLS(&tls.Config{RootCAs: roots, Certificates: own})
	connection, err := grpc.NewClient(os.Args[1], grpc.WithTransportCredentials(mutual))
	must(err)
	defer connection.Close()
	ctx, stop := context.WithTimeout(context.Background(), time.Minute)
	defer stop()
	client{
		service:   pb.NewLocationServiceClient(connection),
		requester: &pb.Requester{User: os.Args[5]},
		user:      os.Args[6],
		targets:   &pb.Targets{Users: []string{os.Args[6]}},
	}.run(ctx)
}

func (c client) run(ctx context.Context) {
	c.locate(ctx)

	stream, err := c.service.Subscribe(ctx, &pb.SubscribeRequest{
		Requester: c.requester, Targets: c.targets, UpdatesOnly: true,
	})
	must(err)
	first, err := stream.Recv()
	must(err)
	c.expect(first.Outcomes, pb.Result_RESULT_OK, pb.Result_RESULT_PENDING)
	fmt.Println("subscribe:", first.SubscriptionId)
	printStates(first.Radios)
	hasAccuracy := func(l *pb.Location) bool { return l.HorizontalAccuracyMetres != nil }
	for range 2 {
		c.print("notification", c.next(stream, hasAccuracy))
	}

	// Ask for the point alone, and see the accuracy go. Then see an empty configuration undo it.
	pointOnly := &pb.ElementSet{Elements: []pb.Element{pb.Element_ELEMENT_POINT}}
	results := c.configure(ctx, &pb.ReportingConfiguration{RoutineElements: pointOnly})
	accepted := pb.ParameterStatus_PARAMETER_STATUS_ACCEPTED
	check(len(results) == 1 && results[0].Status == accepted, "not accepted: %v", results)
	c.print("configure", c.next(stream, func(l *pb.Location) bool { return !hasAccuracy(l) }))
	c.configure(ctx, nil)
	c.print("restore", c.next(stream, hasAccuracy))

	c.cancel(ctx, first.SubscriptionId, stream)
}

// locate is the request and the report. The stream ends when every target has its outcome.
func (c client) locate(ctx context.Context) {
	stream, err := c.service.RequestLocation(ctx, &pb.RequestLocationRequest{
		Requester: c.requester, Targets: c.targets,
	})
	must(err)
	answer := readAll(stream.Recv, &pb.RequestLocationResponse{})
	printStates(answer.Radios)
	c.expect(answer.Outcomes, pb.Result_RESULT_OK)
	fmt.Println("request: RESULT_OK")
	check(len(answer.Reports) > 0, "RESULT_OK came with no report")
	c.print("report", c.newest(answer.Reports[0]))
}

func (c client) configure(ctx context.Context, to *pb.ReportingConfiguration) []*pb.ParameterResult {
	answer, err := c.service.ConfigureTemporarily(ctx, &pb.ConfigureTemporarilyRequest{
		Requester: c.requester, User: c.user, Configuration: to, Duration: durationpb.New(time.Minute),
	})
	must(err)
	c.expect([]*pb.Outcome{answer.Outcome}, pb.Result_RESULT_OK)
	return answer.Parameters
}

// cancel ends the lease and its stream. Closing the stream would leave the lease alive.
func (c client) cancel(ctx context.Context, id string, stream subscription) {
	answer, err := c.service.CancelSubscription(ctx, &pb.CancelSubscriptionRequest{
		Requester: c.requester, Targets: c.targets, SubscriptionId: id,
	})
	must(err)
	c.expect(answer.Outcomes, pb.Result_RESULT_OK)
	c.expect(readAll(stream.Recv, &pb.SubscribeResponse{}).Outcomes, pb.Result_RESULT_CANCELLED)
	fmt.Println("cancel: RESULT_CANCELLED")
}

// next returns the next notification that is wanted. A message may hold several, or none.
func (c client) next(stream subscription, wanted func(*pb.Location) bool) *pb.Location {
	for {
		message, err := stream.Recv()
		check(err != io.EOF, "the subscription ended early")
		must(err)
		printStates(message.Radios)
		for _, report := range message.Reports {
			if location := c.newest(report); wanted(location) {
				return location
			}
		}
	}
}

func (c client) newest(report *pb.Report) *pb.Location {
	check(report.User == c.user, "a report of another user: %s", report.User)
	check(len(report.Locations) > 0, "a report with no location")
	location := report.Locations[len(report.Locations)-1]
	check(location.Point != nil && location.MeasureTime != nil, "a location with no point or time")
	return location
}

// expect judges the last outcome, since a later one replaces an earlier one.
func (c client) expect(outcomes []*pb.Outcome, wanted ...pb.Result) {
	check(len(outcomes) > 0, "no outcome")
	target, result := outcomes[len(outcomes)-1].GetTarget(), outcomes[len(outcomes)-1].GetResult()
	good := target == c.user && slices.Contains(wanted, result)
	check(good, "%s got %s, not %s", target, result, wanted[0])
}

func (c client) print(step string, location *pb.Location) {
	fmt.Println(step+":", c.user, location.Point.GetLatitude(), location.Point.GetLongitude())
}

// printStates shows emergencies and lost links, which may come with no report at all.
func printStates(states []*pb.RadioState) {
	for _, state := range states {
		words := "no emergency"
		switch {
		case state.Withheld: // The other fields are out of date, and no end will follow.
			words = "state unknown"
		case state.Emergency:
			words = "EMERGENCY"
		case state.EmergencyEnded:
			words = "emergency ended"
		}
		if !state.Withheld && state.Connected != nil && !*state.Connected {
			words += ", link lost"
		}
		fmt.Println("radio:", state.User, words)
	}
}

// readAll merges what is left of a stream into one message.
func readAll[M proto.Message](receive func() (M, error), all M) M {
	for {
		message, err := receive()
		if err == io.EOF {
			return all
		}
		must(err)
		proto.Merge(all, message)
	}
}

func must(err error) {
	for _, detail := range status.Convert(err).Details() {
		if info, ok := detail.(*errdetails.ErrorInfo); ok {
			log.Fatalf("failed: %v\nreason: %s", err, info.Reason)
		}
	}
	check(err == nil, "%v", err)
}

func check(holds bool, otherwise string, values ...any) {
	if !holds {
		log.Fatalf("failed: "+otherwise, values...)
	}
}
