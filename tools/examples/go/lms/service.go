package main

import (
	"context"
	"crypto/rand"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	pb "mcgw.example/gen/mcgw/v1"
)

const (
	heartbeat = 4 * time.Second
	maxLease  = time.Minute
)

type lms struct {
	// The other RPCs answer UNIMPLEMENTED.
	pb.UnimplementedLocationServiceServer
	users map[string]bool

	mutex  sync.Mutex // guards what follows, and all that is in it
	latest map[string]*pb.Report
	leases map[leaseKey]*lease
}

func newLMS(users []string) *lms {
	s := &lms{users: map[string]bool{}, latest: map[string]*pb.Report{}, leases: map[leaseKey]*lease{}}
	for _, user := range users {
		s.users[user] = true
	}
	return s
}

func (s *lms) RequestLocation(
	request *pb.RequestLocationRequest, stream grpc.ServerStreamingServer[pb.RequestLocationResponse],
) error {
	answer := &pb.RequestLocationResponse{Requester: echo(request.Requester)}
	s.mutex.Lock()
	answer.Outcomes = s.settle(request.Targets, func(user string) pb.Result {
		report := s.lastKnown(user)
		if !request.LastKnownOnly {
			report = measure(user, pb.TriggerEvent_TRIGGER_EVENT_ON_DEMAND)
		}
		if report == nil {
			return pb.Result_RESULT_NO_FIX
		}
		answer.Reports = append(answer.Reports, report)
		return pb.Result_RESULT_OK
	})
	s.mutex.Unlock()
	return stream.Send(answer)
}

func (s *lms) Subscribe(
	request *pb.SubscribeRequest, stream grpc.ServerStreamingServer[pb.SubscribeResponse],
) error {
	ctx, stop := context.WithCancel(stream.Context())
	defer stop()
	key := leaseKey{request.Requester.GetSystem(), request.Requester.GetUser(), request.SubscriptionId}
	if key.id == "" {
		key.id = rand.Text()
	}
	s.mutex.Lock()
	l, message := s.attach(key, request, stop)
	feed, ended := l.feed, len(l.feed.users) == 0
	s.mutex.Unlock()
	defer s.detach(key, l, feed)
	for {
		if err := stream.Send(message); err != nil || ended {
			return err
		}
		select {
		case <-feed.ready:
		case <-time.After(heartbeat):
		case <-ctx.Done():
			return status.Error(codes.Aborted, "closed, or another stream took the lease")
		}
		s.mutex.Lock()
		message, ended = feed.take(), len(feed.users) == 0
		s.mutex.Unlock()
	}
}

// attach finds or makes the lease, gives it a new feed, and returns it with the first message.
func (s *lms) attach(
	key leaseKey, request *pb.SubscribeRequest, stop func(),
) (*lease, *pb.SubscribeResponse) {
	l, again := s.leases[key]
	if !again {
		l = &lease{results: map[string]pb.Result{}, duration: maxLease}
		if asked := request.LeaseDuration.AsDuration(); asked > 0 {
			l.duration = min(asked, maxLease)
		}
		s.leases[key] = l
	}
	f := l.replaceFeed(request.Interval.AsDuration(), stop)
	first := &pb.SubscribeResponse{
		Requester:         echo(request.Requester),
		SubscriptionId:    key.id,
		HeartbeatInterval: durationpb.New(heartbeat),
	}
	first.Outcomes = s.settle(request.Targets, func(user string) pb.Result {
		switch {
		case !again && len(request.ResumeToken) > 0:
			return pb.Result_RESULT_EXPIRED
		case !again:
			l.results[user] = pb.Result_RESULT_OK
		case l.results[user] == pb.Result_RESULT_UNSPECIFIED:
			return pb.Result_RESULT_NOT_SUBSCRIBED
		case l.results[user] == pb.Result_RESULT_CANCELLED:
			return pb.Result_RESULT_CANCELLED
		default:
			// This server keeps nothing to replay, so it says that reports may be missing.
			gap := &pb.Gap{User: user, Reason: pb.GapReason_GAP_REASON_REPLAY_WINDOW}
			first.Gaps = append(first.Gaps, gap)
		}
		f.users[user] = time.Time{}
		if report := s.lastKnown(user); report != nil && (again || !request.UpdatesOnly) {
			f.offer(report, time.Now())
		}
		return pb.Result_RESULT_OK
	})
	if len(f.users) > 0 {
		// With no replay a token has no position to hold. It still tells resuming from starting.
		first.ResumeToken = []byte{1}
		first.ExpireTime = timestamppb.New(time.Now().Add(l.duration))
	}
	return l, first
}

// detach starts the time after which the lease lapses, unless another stream has it by then.
func (s *lms) detach(key leaseKey, l *lease, f *feed) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	clear(f.users)
	lapse := func() {
		if s.leases[key] == l && l.feed == f {
			delete(s.leases, key)
		}
	}
	if len(l.results) == 0 {
		lapse()
	}
	time.AfterFunc(l.duration, func() {
		s.mutex.Lock()
		defer s.mutex.Unlock()
		lapse()
	})
}

func (s *lms) CancelSubscription(
	_ context.Context, request *pb.CancelSubscriptionRequest,
) (*pb.CancelSubscriptionResponse, error) {
	system, subscriber := request.Requester.GetSystem(), request.Requester.GetUser()
	if request.Subscriber != "" || request.SubscriberSystem != "" {
		system, subscriber = request.SubscriberSystem, request.Subscriber
	}
	s.mutex.Lock()
	defer s.mutex.Unlock()
	outcomes := s.settle(request.Targets, func(user string) pb.Result {
		result := pb.Result_RESULT_NOT_SUBSCRIBED
		for key, l := range s.leases {
			meant := request.SubscriptionId == "" || request.SubscriptionId == key.id
			if meant && key.system == system && key.user == subscriber && l.cancel(user) {
				result = pb.Result_RESULT_OK
			}
		}
		return result
	})
	return &pb.CancelSubscriptionResponse{
		Outcomes: outcomes, Requester: echo(request.Requester), Subscriber: request.Subscriber,
	}, nil
}

func (s *lms) publish(report *pb.Report) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	s.latest[report.User] = report
	for _, l := range s.leases {
		l.feed.offer(report, time.Now())
	}
}

func (s *lms) lastKnown(user string) *pb.Report {
	report := proto.CloneOf(s.latest[user])
	if report != nil {
		report.LastKnown = true
	}
	return report
}

// settle gives each target one outcome: for a known user, that of `decide`.
func (s *lms) settle(targets *pb.Targets, decide func(user string) pb.Result) (all []*pb.Outcome) {
	each := func(ids []string, kind pb.TargetKind) {
		for _, id := range slices.Compact(slices.Sorted(slices.Values(ids))) {
			outcome := &pb.Outcome{Target: id, Kind: kind, Result: pb.Result_RESULT_UNKNOWN_TARGET}
			if kind != pb.TargetKind_TARGET_KIND_USER {
				outcome.Result = pb.Result_RESULT_UNSUPPORTED
			} else if s.users[id] {
				outcome.Result = decide(id)
			}
			all = append(all, outcome)
		}
	}
	each(targets.GetUsers(), pb.TargetKind_TARGET_KIND_USER)
	each(targets.GetFunctionalAliases(), pb.TargetKind_TARGET_KIND_FUNCTIONAL_ALIAS)
	each(targets.GetGroups(), pb.TargetKind_TARGET_KIND_GROUP)
	return all
}

// echo is the requester as a response has it: without the system.
func echo(requester *pb.Requester) *pb.Requester {
	return &pb.Requester{User: requester.GetUser(), FunctionalAlias: requester.GetFunctionalAlias()}
}
