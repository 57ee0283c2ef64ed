package main

import (
	"slices"
	"time"

	pb "mcgw.example/gen/mcgw/v1"
)

// Past this many waiting reports, a slow reader gets a gap and the latest position.
const maxBacklog = 1000

// A lease belongs to a user of one system. Another partner may use the same ID.
type leaseKey struct{ system, user, id string }

// A lease outlives its stream.
type lease struct {
	results  map[string]pb.Result // RESULT_OK or RESULT_CANCELLED, for each user that it took
	duration time.Duration
	feed     *feed // of the newest stream
}

// A feed holds what one stream has yet to send.
type feed struct {
	users    map[string]time.Time // when the next report of each may go
	interval time.Duration
	waiting  *pb.SubscribeResponse
	held     map[string]*pb.Report // the newest of each user whose interval is not up
	ready    chan struct{}
	stop     func()
}

func (l *lease) replaceFeed(interval time.Duration, stop func()) *feed {
	if l.feed != nil {
		l.feed.stop()
	}
	l.feed = &feed{
		users:    map[string]time.Time{},
		interval: interval,
		waiting:  &pb.SubscribeResponse{},
		held:     map[string]*pb.Report{},
		ready:    make(chan struct{}, 1),
		stop:     stop,
	}
	return l.feed
}

// cancel says whether the user was subscribed.
func (l *lease) cancel(user string) bool {
	if l.results[user] != pb.Result_RESULT_OK {
		return false
	}
	l.results[user] = pb.Result_RESULT_CANCELLED
	f := l.feed
	if _, followed := f.users[user]; followed {
		delete(f.users, user)
		delete(f.held, user)
		f.discard(user, true)
		f.waiting.Outcomes = append(f.waiting.Outcomes, &pb.Outcome{
			Target: user, Kind: pb.TargetKind_TARGET_KIND_USER, Result: pb.Result_RESULT_CANCELLED,
		})
		f.wake()
	}
	return true
}

func (f *feed) offer(report *pb.Report, now time.Time) {
	user := report.User
	due, followed := f.users[user]
	if !followed {
		return
	}
	if now.Before(due) && !report.Emergency {
		if f.held[user] == nil {
			time.AfterFunc(due.Sub(now), f.wake)
		}
		f.held[user] = report
		return
	}
	isTheirs := func(gap *pb.Gap) bool { return gap.User == user }
	if len(f.waiting.Reports) >= maxBacklog && f.discard(user, false) &&
		!slices.ContainsFunc(f.waiting.Gaps, isTheirs) {
		gap := &pb.Gap{User: user, Reason: pb.GapReason_GAP_REASON_SLOW_READER}
		f.waiting.Gaps = append(f.waiting.Gaps, gap)
	}
	delete(f.held, user)
	f.users[user] = now.Add(f.interval)
	f.waiting.Reports = append(f.waiting.Reports, report)
	f.wake()
}

// take returns all that is waiting, as one message. With nothing in it, that is a heartbeat.
func (f *feed) take() *pb.SubscribeResponse {
	now := time.Now()
	for user, report := range f.held {
		if !now.Before(f.users[user]) {
			f.offer(report, now)
		}
	}
	select {
	case <-f.ready:
	default:
	}
	message := f.waiting
	f.waiting = &pb.SubscribeResponse{}
	return message
}

// discard drops a user's waiting reports, and says whether there were any.
func (f *feed) discard(user string, emergenciesToo bool) bool {
	before := len(f.waiting.Reports)
	f.waiting.Reports = slices.DeleteFunc(f.waiting.Reports, func(report *pb.Report) bool {
		return report.User == user && (emergenciesToo || !report.Emergency)
	})
	return len(f.waiting.Reports) < before
}

func (f *feed) wake() {
	select {
	case f.ready <- struct{}{}:
	default:
	}
}
