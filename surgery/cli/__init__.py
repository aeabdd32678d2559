"""The `surgery` command. Torch is imported only inside a command, after its arguments are checked."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
