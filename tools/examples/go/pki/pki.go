// Package pki reads the three files that mutual TLS needs.
package pki

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
)

// Load returns the roots to trust and the certificate to present.
func Load(ca, cert, key string) (*x509.CertPool, []tls.Certificate, error) {
	pem, err := os.ReadFile(ca)
	if err != nil {
		return nil, nil, err
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(pem) {
		return nil, nil, fmt.Errorf("%s holds no PEM certificate", ca)
	}
	own, err := tls.LoadX509KeyPair(cert, key)
	return roots, []tls.Certificate{own}, err
}
