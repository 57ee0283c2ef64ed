"""Certificates, listeners, links and fan-out: all that touches gRPC."""
