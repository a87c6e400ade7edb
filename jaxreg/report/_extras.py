"""Optional packages, and the command that installs a missing one."""

import importlib
from types import ModuleType


def require(package: str, extra: str | None) -> ModuleType:
    """Import ``package``, which comes with jaxreg's ``extra`` or, if None, on its own."""
    try:
        return importlib.import_module(package)
    except ModuleNotFoundError as error:
        target = f'"jaxreg[{extra}]"' if extra else package
        raise ModuleNotFoundError(
            f"This part of jaxreg needs {error.name}; install it with: pip install {target}",
            name=error.name,
        ) from None
