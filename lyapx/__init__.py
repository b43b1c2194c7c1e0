"""The 1D, cross and 3D power spectra of the Lyman-α forest."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lyapx.errors import LyapxError
from lyapx.version import __version__

if TYPE_CHECKING:
    from lyapx.api import Fit, Forest, Spectrum, Tracers, fit, flux_model, measure, open

__all__ = [
    "Fit",
    "Forest",
    "LyapxError",
    "Spectrum",
    "Tracers",
    "__version__",
    "fit",
    "flux_model",
    "measure",
    "open",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that importing the mathematics does not import h5py and the config parser.
    if name in __all__:
        return getattr(import_module("lyapx.api"), name)
    raise AttributeError(f"module 'lyapx' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
