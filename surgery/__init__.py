"""Undo chosen knowledge edits in a language model, and keep the rest.

The public names are listed in `__init__.pyi`, and imported on first use. The subpackages are internal.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
