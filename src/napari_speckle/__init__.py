"""Super-resolution from frames lit by unknown speckle.

Only the names in `__all__` are public. They are listed in `__init__.pyi`, and each is
imported on first use, so that napari's start-up pays nothing for this package.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
