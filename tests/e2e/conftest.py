from tests.support.federation import demo

__all__ = ["demo"]
