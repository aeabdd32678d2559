"""A change of the weights, taken apart into one `Edit` for each subject."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
