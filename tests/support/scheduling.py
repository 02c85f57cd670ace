"""Which tests start other programs, and the order in which files are handed out."""

import inspect
import subprocess
from functools import cache
from itertools import chain, groupby, zip_longest

import pytest

_OURS = ("tests.", "tools.", "benchmarks.")


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        fixtures = chain.from_iterable(item._fixtureinfo.name2fixturedefs.values())
        if any(map(starts_a_program, [item.function, *(each.func for each in fixtures)])):
            item.add_marker("slow")
    result = yield  # `-m` selects here
    if hasattr(config, "workerinput"):
        items[:] = interleaved(items)
    return result


@cache
def starts_a_program(function):
    """Whether it names `subprocess` or Playwright, itself or through helpers of the tests."""
    waiting, seen = [function], set()
    while waiting:
        each = waiting.pop()
        if id(each) in seen:
            continue
        seen.add(id(each))
        if each is subprocess:
            return True
        if not (inspect.isclass(each) or inspect.isfunction(each)):
            continue
        if each.__module__.startswith("playwright."):
            return True
        if each.__module__.startswith(_OURS):
            waiting += vars(each).values() if inspect.isclass(each) else _globals_of(each)
    return False


def _globals_of(function):
    function = inspect.unwrap(function)
    codes = [function.__code__]
    for code in codes:
        codes += filter(inspect.iscode, code.co_consts)
    names = [name for code in codes for name in code.co_names]
    found = [function.__globals__.get(name) for name in names]
    modules = [each for each in found if inspect.ismodule(each) and each.__name__.startswith(_OURS)]
    return found + [vars(module).get(name) for module in modules for name in names]


def interleaved(items):
    """Files that mostly wait run beside files that compute, and the run ends on short ones."""
    files = [list(tests) for _, tests in groupby(items, lambda item: item.path)]
    slow, quick = [], []
    for tests in files:
        (slow if any(each.get_closest_marker("slow") for each in tests) else quick).append(tests)
    return [item for pair in zip_longest(slow, quick, fillvalue=()) for item in chain(*pair)]
