"""The two markers by which `make quick` chooses the direct tests.

`indirect` is set here, on each test that opens a bench, or starts a command, an emulator or a browser. It goes by the
names that the test uses, with its fixtures and the functions that it calls, so a new test needs no entry anywhere.
`slow` is set by hand, on a direct test that takes about a second or more, such as a search over many draws.
"""

import inspect
from functools import cache
from types import CodeType, ModuleType

import pytest

PROCESSES = {"subprocess", "multiprocessing", "ProcessPoolExecutor", "run_command", "sync_playwright", "RunWriter"}
BENCHES = {"open_lab", "open_parts", "open_loop", "run_cycles", "start_parts", "Acquirer", "run_rounds"}
EMULATORS = {"emulate", "Server"}
FOLLOWED = ("tests.", "testbed.", "docs.")  # no other package opens a bench
INDIRECT = PROCESSES | BENCHES | EMULATORS


def pytest_configure(config):
    config.addinivalue_line("markers", "indirect: it opens a bench or starts a process; set by tests/tiers.py")
    config.addinivalue_line("markers", "slow: a direct test that takes too long for `make quick`")


@pytest.hookimpl(tryfirst=True)  # before `-m` chooses
def pytest_collection_modifyitems(items):
    for item in items:
        fixtures = [each.func for definitions in item._fixtureinfo.name2fixturedefs.values() for each in definitions]
        if any(is_indirect(function) for function in (item.function, *fixtures)):
            item.add_marker("indirect")


@cache
def is_indirect(function):
    waiting = [function]
    seen = set()
    while waiting:
        helper = inspect.unwrap(waiting.pop())
        if helper in seen or not _is_followed(helper):
            continue
        seen.add(helper)
        if inspect.isclass(helper):
            waiting += filter(inspect.isfunction, vars(helper).values())
        elif inspect.isfunction(helper):
            names = _names_in(helper.__code__)
            if names & INDIRECT:
                return True
            waiting += _helpers_named(names, helper.__globals__)
    return False


def _names_in(code):
    """Globals and attributes, also of the functions inside it."""
    inner = [_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return set(code.co_names).union(*inner)


def _helpers_named(names, scope):
    """Those of its own module, and those that it reaches as `module.helper`."""
    found = [scope[name] for name in names if name in scope]
    for module in [each for each in found if isinstance(each, ModuleType) and each.__name__.startswith(FOLLOWED)]:
        found += [vars(module)[name] for name in names if name in vars(module)]
    return [each for each in found if callable(each) and _is_followed(each)]


def _is_followed(value):
    """Of the product, only functions: a test seldom uses all that a class can do."""
    module = str(getattr(value, "__module__", ""))
    return module.startswith("tests." if inspect.isclass(value) else FOLLOWED)
