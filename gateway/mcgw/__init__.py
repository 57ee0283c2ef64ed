"""A gateway that shares locations between mission critical systems.

The public Python API is mcgw.v1 and mcgw.client.
"""
