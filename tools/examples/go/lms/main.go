// Command lms is a minimal location management server to stand behind a gateway, written from the
// .proto files. It serves RequestLocation, Subscribe and CancelSubscription for users, and keeps
// everything in memory. Its radios are simulated; radios.go is where real ones would come in.
//
// It leaves authorization and the checking of requests to the gateway, so it lets nobody else in.
package main

import (
	"crypto/tls"
	"errors"
	"flag"
	"fmt"
	"log"
	"net"
	"os"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"

	pb "mcgw.example/gen/mcgw/v1"
	"mcgw.example/pki"
)

func main() {
	log.SetFlags(0)
	listen := flag.String("listen", "127.0.0.1:0", "where to listen")
	ca := flag.String("ca", "certs/ca.crt", "the system's CA")
	cert := flag.String("cert", "certs/lms.crt", "this server's certificate")
	key := flag.String("key", "certs/lms.key", "its key")
	period := flag.Duration("period", time.Second, "the time between a radio's reports")
	flag.Parse()
	if flag.NArg() == 0 || *period <= 0 {
		log.Print("usage: lms [flags] USER...")
		flag.PrintDefaults()
		os.Exit(2)
	}

	roots, own, err := pki.Load(*ca, *cert, *key)
	if err != nil {
		log.Fatal(err)
	}
	server := grpc.NewServer(
		grpc.Creds(credentials.NewTLS(&tls.Config{
			Certificates:     own,
			ClientCAs:        roots,
			ClientAuth:       tls.RequireAndVerifyClientCert,
			VerifyConnection: onlyTheGateway,
		})),
		// The gateway pings every 3 s, for which the default policy would hang up on it.
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{
			MinTime: time.Second, PermitWithoutStream: true,
		}),
	)
	service := newLMS(flag.Args())
	pb.RegisterLocationServiceServer(server, service)
	go service.reportEvery(*period)

	listener, err := net.Listen("tcp", *listen)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(listener.Addr())
	log.Fatal(server.Serve(listener))
}

// onlyTheGateway is what makes Requester.system worth believing.
func onlyTheGateway(state tls.ConnectionState) error {
	for _, uri := range state.PeerCertificates[0].URIs {
		if uri.String() == "urn:mcgw:role:gateway" {
			return nil
		}
	}
	return errors.New("the certificate does not have the role gateway")
}
