"""Pictures of fits. Each function draws on an Axes, a new one by default, and returns it.

They need matplotlib, which is imported when the first of them is used.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
