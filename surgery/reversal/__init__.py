"""Undoing chosen edits, from the edited model and the facts' prompts alone."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
