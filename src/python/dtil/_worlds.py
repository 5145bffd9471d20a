"""Live environments, served by the same modules that the command runs in its child process."""

import contextlib
import json
import random
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from . import _native
from .errors import InputError


def module(name: str) -> Any:
    for own, source in _native.MODULES:
        if own not in sys.modules:
            made = sys.modules[own] = types.ModuleType(own)
            try:
                exec(compile(source, f"{own}.py", "exec"), made.__dict__)
            except ImportError as cause:
                del sys.modules[own]
                raise InputError(f"a live environment needs Gymnasium: {cause}") from cause
    return sys.modules[name]


@contextlib.contextmanager
def hosting(env: Any, policy: Any = None, **handlers: Callable[[Any], object]) -> Iterator[Callable[[str], str]]:
    """Yields what answers the native module's calls: the handlers by their names, and the world the rest."""
    calls = None if env is None or isinstance(env, str) else module("dtil_calls").Calls(env, policy)

    def answer(line: str) -> str:
        name, argument, *_ = json.loads(line)
        if name in handlers or calls is None:
            handlers[name](argument)
            return ""
        return str(calls.answer(name, argument))

    # Each reset seeds the global generators, which are the user's too.
    states = random.getstate(), np.random.get_state()
    try:
        yield answer
    finally:
        if calls is not None:
            random.setstate(states[0])
            np.random.set_state(states[1])


def named(env: Any, env_args: Mapping[str, Any] | None = None) -> dict[str, str] | None:
    """What the native module needs to open a world by its name, or `None` for a live one."""
    if isinstance(env, str):
        try:
            return {"name": env, "arguments": json.dumps(dict(env_args or {})), "interpreter": sys.executable}
        except TypeError as cause:
            raise InputError(f"`env_args` must be fit for JSON: {cause}") from cause
    if env_args:
        raise InputError("`env_args` go with the name of an environment; a live one has already been made")
    return None
