"""The operator's web page: a client of the gateway and the LMS, with no rights of its own.

`units` and `status` keep a `picture` and the state of the links current. `web` passes them to each
tab, behind `guard`. `partner_view` fills a second picture from the gateway's own disclosure code.
"""
