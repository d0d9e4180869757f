"""Pictures of fits. Each function draws on an Axes, a new one by default, and returns it.

They need matplotlib, which is imported when the first of them is used.
"""

from importlib import resources

import lazy_loader

with resources.as_file(resources.files(__name__) / "__init__.pyi") as _stub:  # Also from a zip.
    __getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, str(_stub))
