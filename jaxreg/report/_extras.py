"""Optional packages, and the command that installs a missing one."""

import importlib
from types import ModuleType


def require(package: str, extra: str | None) -> ModuleType:
    """Import ``package``, which comes with jaxreg's ``extra`` or, if None, on its own."""
    try:
        return importlib.import_module(package)
    except ModuleNotFoundError as error:
        # jaxreg is not on PyPI, so its extras install by path.
        command = f'pip install ".[{extra}]" in a clone, for jaxreg[{extra}]'
        command = command if extra else f"pip install {package}"
        raise ModuleNotFoundError(
            f"This part of jaxreg needs {error.name}; install it with: {command}",
            name=error.name,
        ) from None
