"""Multi-view estimators that prove their answers optimal, and the bundle adjustment that they start."""

# pycolmap 4.2's wheel breaks zlib, and so aborts Numba, unless Python's own zlib is loaded before it.
import zlib  # noqa: F401

import lazy_loader

# The public names are listed in __init__.pyi and load on first use, so importing costs milliseconds.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
