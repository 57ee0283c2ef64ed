package main

import (
	"hash/crc32"
	"math"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	pb "mcgw.example/gen/mcgw/v1"
)

// measure stands in for a radio. Each drives round one circle of about a kilometre.
func measure(user string, why pb.TriggerEvent) *pb.Report {
	now := time.Now()
	north, east := math.Sincos(float64(now.UnixMilli())/100_000 + float64(crc32.ChecksumIEEE([]byte(user))))
	return &pb.Report{User: user, Trigger: why, Locations: []*pb.Location{{
		MeasureTime: timestamppb.New(now),
		Point: &pb.Point{
			Latitude:  proto.Float64(46.05 + 0.009*north),
			Longitude: proto.Float64(14.50 + 0.013*east),
		},
		HorizontalAccuracyMetres: proto.Float64(5),
	}}}
}

func (s *lms) reportEvery(period time.Duration) {
	for range time.Tick(period) {
		for user := range s.users {
			s.publish(measure(user, pb.TriggerEvent_TRIGGER_EVENT_PERIODIC))
		}
	}
}
