"""Import an optional library, or say how to install it."""

import importlib
from types import ModuleType


def require(module_name: str, extra_name: str) -> ModuleType:
    """The module, which the package's extra `extra_name` installs."""
    try:
        return importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        library = module_name.partition(".")[0]
        raise ModuleNotFoundError(
            f"This needs {library}, which could not be imported ({error}). "
            f'In a clone of semis_jax, run: pip install ".[{extra_name}]"',
            name=error.name,
        ) from error
