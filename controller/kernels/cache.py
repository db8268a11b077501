"""Where compiled kernels are kept, and how they are declared.

numba checks only the file of the function that it loads, not the files of what that function calls. So the folder's
name depends on every kernel file here, and for the kernels of a subpackage on its files too.
"""

import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from pickle import UnpicklingError
from tempfile import TemporaryFile
from typing import Any

_listeners: list[Callable[[str], None]] = []


@contextmanager
def on_compiling(listener: Callable[[str], None]) -> Iterator[None]:
    """Within the block, `listener` is given the name of each entry that is about to be compiled, not just loaded."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


@cache
def folder(subpackage: str = "") -> Path | None:
    """In the first that can be written of NUMBA_CACHE_DIR, the package and the user's cache; else None."""
    here = Path(__file__).parent
    numba = find_spec("numba")
    sources = {*here.glob("*.py"), *(here / subpackage).glob("*.py")}
    files = [*sorted(sources), Path(numba.origin if numba and numba.origin else __file__)]
    stamps = [sys.version, *((str(file), file.stat().st_mtime_ns, file.stat().st_size) for file in files)]
    name = "kernels-" + hashlib.sha256(repr(stamps).encode()).hexdigest()[:12]
    user = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    roots = (os.environ.get("NUMBA_CACHE_DIR", ""), str(here / "__pycache__"), os.path.join(user, "ris-testbed"))
    for root in filter(None, roots):
        with suppress(OSError):
            Path(root, name).mkdir(parents=True, exist_ok=True)
            TemporaryFile(dir=Path(root, name)).close()
            return Path(root, name)
    return None


def is_stored(name: str, subpackage: str = "") -> bool:
    """Whether the entry of that name has been compiled to disk. Does not import numba."""
    place = folder(subpackage)
    return place is not None and any(place.glob(f"*/*.{name}-*.nbc"))


def entry(*arguments: str) -> Callable[[Callable[..., Any]], Any]:
    """Declares a kernel that Python calls. It is compiled or loaded at once, for these types only, and frees the GIL.

    `c16[,]` is a contiguous complex128 array with two axes, which may be read-only unless it is marked `out`.
    """
    import numba

    from controller.kernels.compiling import LeanPipeline

    def kind(text: str) -> Any:
        name, bracket, axes = text.removeprefix("out ").partition("[")
        number = getattr(numba.types, name)
        return numba.types.Array(number, len(axes), "C", readonly=not text.startswith("out ")) if bracket else number

    def declare(function: Callable[..., Any]) -> Any:
        config: Any = numba.config
        options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        subpackage = "/".join(function.__module__.split(".")[2:-1])
        place = folder(subpackage)
        if _listeners and not is_stored(function.__name__, subpackage):
            _listeners[-1](function.__name__)
        before, config.CACHE_DIR = config.CACHE_DIR, str(place)
        try:
            compiled = numba.njit(cache=place is not None, pipeline_class=LeanPipeline, **options)(function)
        finally:
            config.CACHE_DIR = before
        try:
            _compile(compiled, tuple(map(kind, arguments)))
        except (EOFError, UnpicklingError):  # cut short, as by a power failure
            for file in Path(compiled.stats.cache_path).glob(f"*.{function.__name__}-*"):
                file.unlink(missing_ok=True)
            _compile(compiled, tuple(map(kind, arguments)))
        compiled.disable_compile()
        return compiled

    return declare


def _compile(function: Any, signature: tuple[Any, ...]) -> None:
    from controller.kernels.compiling import lean_compiler

    try:
        with lean_compiler():
            function.compile(signature)
    except OSError:  # the disk is full: the code is compiled, only not stored
        if not function.signatures:
            raise


def allocating(function: Callable[..., Any], **options: Any) -> Any:
    """A kernel that only other kernels call."""
    import numba

    from controller.kernels.compiling import LeanPipeline

    options |= {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(pipeline_class=LeanPipeline, **options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """As `allocating`, for one that makes no array and so need not count references. Its sums may be reordered."""
    return allocating(function, _nrt=False, fastmath={"reassoc", "contract"})
