"""Brain MRI whose true change is known.

The public API is what `__all__` names, which comes from `__init__.pyi`. Each name is imported on
first use, so that a command loads only what it needs.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
