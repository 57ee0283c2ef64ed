"""The LMS's services: the asyncio layer over its state."""
