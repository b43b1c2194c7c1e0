"""Running the Python file that holds a user's theory."""

import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

from lyapx.errors import LyapxError


def load_function(path: Path, name: str) -> Callable:
    """Run a file as a module, which may import its neighbours, and return one of its functions."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise LyapxError(f"model.theory: cannot read {path}: {error.strerror}") from None
    module = ModuleType(f"lyapx_theory_{path.stem}")
    module.__file__ = str(path)
    # Dataclasses and pickle look a module up by its name.
    sys.modules[module.__name__] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        # An import could use cached bytecode, which misses an edit made within the same second.
        exec(compile(source, str(path), "exec"), module.__dict__)
    except (Exception, SystemExit) as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)
        ]
        place = f"{path}, line {lines[-1]}," if lines else str(path)
        raise LyapxError(f"model.theory: {place} raised {type(error).__name__}: {error}") from error
    if not callable(function := getattr(module, name, None)):
        own = [
            key
            for key, value in vars(module).items()
            if callable(value) and getattr(value, "__module__", None) == module.__name__
        ]
        raise LyapxError(
            f"model.theory: {path} has no function {name}; it defines {', '.join(own) or 'none'}"
        )
    return function
