"""Optional dependencies."""

import importlib
from types import ModuleType


class MissingExtra(ImportError):
    """An optional package is needed. The message says what to install."""


def require(module: str, purpose: str, package: str | None = None) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module.split(".")[0]
        raise MissingExtra(
            f"{purpose} needs {package}. Install it with: pip install {package}"
        ) from error
