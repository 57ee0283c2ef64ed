"""The gateway's LocationService: the asyncio layer that drives the sessions."""
