"""Certificates: issuing them, and what they prove."""
