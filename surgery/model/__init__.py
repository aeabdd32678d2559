"""A model in memory: the only code that knows one model class or architecture from another."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
