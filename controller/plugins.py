"""Finding a user's own function from its name, `module:function`. Every plug-in is loaded here."""

import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from importlib import import_module, invalidate_caches
from typing import Any

from controller.errors import InputError

PATIENCE_S = 10.0  # for one call of an objective or a matching, which a solver calls hundreds of times


def load_function(name: str, what: str, *, prefix: str = "", keep_folder: bool = False) -> Callable[..., Any]:
    """Looks among the installed modules, and then in the working folder. Importing runs the module.

    what: the function's job, for messages, such as "solver" or "board".
    prefix: what stands before the module in `name`, such as "python:".
    keep_folder: leaves the working folder on `sys.path`, for a driver that imports its neighbours as it runs.

    Raises InputError if the name is malformed, the module fails to import, or it has no such function.
    """
    module, _, attribute = name.removeprefix(prefix).strip().partition(":")
    if module.endswith(".py") or not all(part.isidentifier() for part in (*module.split("."), attribute)):
        file = "my_" + what.replace(" ", "_")
        raise InputError(f"the {what} {name!r} must be {prefix}module:function, as in {prefix}{file}:f for {file}.py")
    failure = f"cannot load the {what} {name}"
    folder = os.getcwd()
    is_added = folder not in sys.path
    if is_added:
        sys.path.append(folder)
    try:
        if module not in sys.modules:
            invalidate_caches()  # the file may have been written since Python last listed its folder
        function = getattr(import_module(module), attribute, None)
    except SystemExit as error:
        raise InputError(
            f"{failure}: importing {module} ran it as a script, which exited; "
            'put that part under `if __name__ == "__main__":`'
        ) from error
    except Exception as error:
        is_absent = isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}.")
        cure = f"put {module}.py in this folder, or install it" if is_absent else f"`import {module}` must work"
        raise InputError(f"{failure}: {type(error).__name__}: {error}; {cure}") from error
    finally:
        if is_added and not keep_folder and folder in sys.path:
            sys.path.remove(folder)
    if not callable(function):
        raise InputError(f"{failure}: {module} has no function {attribute}")
    return function


def name_of(function: str | Callable[..., Any]) -> str:
    return function if isinstance(function, str) else getattr(function, "__name__", type(function).__name__)


def call_guarded(what: str, function: str | Callable[..., Any], *arguments: Any) -> Any:
    """The function's result, or an InputError that names it if it raises or does not return.

    It runs in a thread of its own, which is left behind if it hangs, so that the caller can still mute the bench.
    """
    found = load_function(function, what) if isinstance(function, str) else function
    outcome: Future[Any] = Future()

    def run() -> None:
        try:
            outcome.set_result(found(*arguments))
        except BaseException as error:  # sys.exit too, which would otherwise end only this thread
            outcome.set_exception(error)

    threading.Thread(target=run, name=what, daemon=True).start()
    try:
        error = outcome.exception(PATIENCE_S)
    except TimeoutError:
        raise InputError(
            f"{what} {name_of(function)} has not returned after {PATIENCE_S:g} s; it must answer in milliseconds"
        ) from None
    if error:
        raise InputError(f"{what} {name_of(function)} raised {type(error).__name__}: {error}") from error
    return outcome.result()
