"""Tells whether PX4 firmware with the CBF safety filter is safe to flash.

All that a scenario needs is here. `__init__.pyi` lists the names; each loads on first use, because
the pytest plugin imports this package into every pytest run.
"""

import lazy_loader

from cbfgate.base import moved

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
moved.keep_old_paths()
