"""Learning a team."""

import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from . import _native
from ._values import Path, toml, unsigned
from ._worlds import hosting, named
from .demos import Demonstrations, Source, load
from .errors import warn
from .team import Team


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, and not a pipe or a file."""
    return sys.stderr is not None and (sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"))


class Bar:
    """Progress on standard error, which a notebook shows under the cell."""

    def __init__(self) -> None:
        self.start = time.monotonic()

    def __call__(self, progress: Mapping[str, Any]) -> None:
        share, seconds = progress["share"], time.monotonic() - self.start
        line = f"\r[{'#' * int(30 * share):<30}] {share:4.0%}  {progress['updates']} updates, {seconds:.0f} s"
        print(line, end="\n" if share >= 1 else "", file=sys.stderr, flush=True)


def train(
    demos: Demonstrations | Source,
    env: Any = None,
    subtasks: int | Sequence[int] | str | None = None,
    seed: int | None = None,
    *,
    algo: str | None = None,
    roles: str | Sequence[str] | None = None,
    labelled: float | None = None,
    episodes: int | None = None,
    steps: int | None = None,
    copies: int | None = None,
    env_args: Mapping[str, Any] | None = None,
    start: Team | None = None,
    config: Path | Mapping[str, Any] | None = None,
    out: Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    device: str = "cpu",
    threads: int | None = None,
    progress: bool | Callable[[Mapping[str, Any]], object] = True,
) -> Team:
    """Learns a team, as `dtil train` does with flags of the same names. One seed, 0 by default, gives one model.

    `env` is a live PettingZoo or Gymnasium environment, the name of a built-in world, or `"python:MODULE:FACTORY"`.
    A live one practises alone, and a named one in `copies` of itself, made with `env_args`. Without one, it learns
    offline.

    `subtasks` is a count, one for each agent, or `"auto"`, and by default what any labels show. `start` is an
    earlier team to go on from. `config` is a TOML file of settings, or a dict such as `{"hbc": {"history": 2}}`.
    `out` keeps the run in a folder, where Ctrl-C saves it for `resume`. `progress` draws a bar in a terminal or a
    notebook. It may also be a function, which is shown each iteration's figures. Other threads run meanwhile.

    `device` is `"cpu"`, or `"wgpu"` or `"ndarray"` in a wheel that was built with that feature. The team stays there.
    """
    demos = demos if isinstance(demos, Demonstrations) else load(demos, like=start)
    roles = roles if roles is None or isinstance(roles, str) else ",".join(map(str, roles))
    flags: dict[str, Any] = {"algo": algo, "seed": seed, "subtasks": subtasks, "roles": roles, "labelled": labelled}

    def tell(lines: Sequence[str]) -> None:
        for line in lines if progress is True else []:
            print(line, file=sys.stderr)

    show = progress if callable(progress) else Bar() if progress and is_watched() else lambda _: None
    with tempfile.TemporaryDirectory() as earlier, hosting(env, progress=show, warn=warn, tell=tell) as host:
        if start is not None:
            start.save(earlier)
        flags |= {"episodes": episodes, "steps": steps, "from": None if start is None else earlier}
        if copies is not None:
            flags["dtil"] = {"copies": copies}
        order = {
            "config_file": None if isinstance(config, Mapping) else config,
            "overrides": [toml(config if isinstance(config, Mapping) else {}), toml(flags)],
            "is_online": env is not None,
            "env": named(env, env_args),
            "out": out,
            "resume": resume,
            "overwrite": overwrite,
            "device": device,
            "threads": unsigned("threads", threads or 0),
        }
        team = Team(_native.train(demos._native, host, order))
    tell(team._native.notes())
    warn(team._native.warnings())
    return team
