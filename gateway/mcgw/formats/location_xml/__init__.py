"""The location-info body of TS 24.379 annex F.3, for MCPTT, MCData and MCVideo.

It is read leniently and written strictly. Whatever one side cannot hold of the other becomes a
note for the user, never a silent loss.
"""

from mcgw.formats.location_xml.body import MAX_BYTES, Body, read_body, read_reports, write_body

__all__ = ["MAX_BYTES", "Body", "read_body", "read_reports", "write_body"]
