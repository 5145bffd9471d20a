"""A learned team."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import pandas as pd

from . import _native
from ._frames import is_frame, rows_of_lines, with_columns
from ._values import Path, identifier, restore, unsigned
from ._worlds import hosting, named
from .demos import Demonstrations, Labels, Source, load
from .errors import InputError, warn
from .live import Actor, Filter
from .pages import LabellingPage, Report, next_step


class Team:
    """A model of each agent. Get one from `train` or `Team.load`.

    Wherever a method takes demonstrations, it also takes a path or a DataFrame of the kind that the team learned from.
    """

    def __init__(self, native: _native.Team) -> None:
        self._native = native
        self._description = json.loads(native.describe())

    @classmethod
    def load(cls, folder: Path, *, device: str = "cpu") -> Team:
        """Reads a team that `save` or the command wrote, onto a device as `train` takes it."""
        return cls(_native.Team.load(folder, device))

    def save(self, folder: Path) -> None:
        """Writes the team into a folder, which the command and Rust read too."""
        self._native.save(folder)

    @property
    def agents(self) -> list[str]:
        """Each agent's name, or else its number."""
        return list(self.subtasks)

    @property
    def subtasks(self) -> dict[str, list[str]]:
        """The names of each agent's subtasks."""
        return {agent["name"]: list(dict.fromkeys(agent["subtasks"])) for agent in self._description["agents"]}

    @property
    def is_unfinished(self) -> bool:
        """Whether it comes from a run that was interrupted, or that failed, before it had finished."""
        return any(kind == "unfinished" for kind, _ in self._native.warnings())

    @property
    def roles(self) -> pd.DataFrame:
        """Which agents share a model, with its accuracy on held-out labels beside that of the commonest label.

        `low` and `high` are a 90 % interval for the accuracy. Where `whole_recordings` is false, it rests on parts of
        one recording, and a new one may be decoded much worse.
        """
        rows = []
        for role in self._description["roles"]:
            found = role["validation"] or {}
            low, high = found.get("interval") or (None, None)
            members = [self.agents[agent] for agent in role["members"]]
            own = {"low": low, "high": high, "whole_recordings": found.get("whole_episodes")}
            rows.append({"role": role["name"], "agents": members} | found | own)
        figures = ["accuracy", "commonest_label_accuracy", "steps", "low", "high", "recordings", "whole_recordings"]
        return pd.DataFrame(rows, columns=["role", "agents", *figures])

    def _read(self, demos: Demonstrations | Source) -> Demonstrations:
        return demos if isinstance(demos, Demonstrations) else load(demos, like=self)

    def decode(
        self, demos: Demonstrations | Source, *, segments: bool = False, probabilities: bool = False
    ) -> pd.DataFrame:
        """Each agent's subtask at each step: `episode, step, agent, subtask, probability`. Labels are kept.

        `probabilities` adds a column `p_NAME` for each subtask. `segments` gives intervals instead of steps.
        """
        if segments and probabilities:
            raise InputError("`probabilities` are those of steps, and cannot go with `segments`")
        demos = self._read(demos)
        native = demos._native
        return demos._table(self._native.segments(native) if segments else self._native.decode(native, probabilities))

    def annotate(self, frame: Any, *, labels: Labels | None = None, prefix: str = "decoded_") -> Any:
        """A copy of your own frame of pandas, polars or Arrow, with `decoded_subtask` and `decoded_probability` added.

        Its rows, their order and its index stay as they are. A row that is no step, such as an absent agent's or a
        repeat of another, gets missing values. Where a row holds several agents, each gets its own two columns, such as
        `decoded_subtask_mia`.

        Labels that the frame has are kept, as in `decode`. To compare them with the model's answers, use `score`.
        """
        if not is_frame(frame):
            raise InputError(f"`annotate` takes one DataFrame, and not a {type(frame).__name__}; `decode` reads files")
        demos = load(frame, like=self, labels=labels)
        table = self._native.decode(demos._native, False)
        decoded = demos._table(table).assign(row=rows_of_lines(frame, table["lines"]))
        is_wide = decoded["row"].duplicated().any() or bool((self._description["columns"] or {}).get("agents"))
        parts = {f"_{agent}": own for agent, own in decoded.groupby("agent", sort=False)} if is_wide else {"": decoded}
        added = {
            f"{prefix}{name}{suffix}": part.set_index("row")[name]
            for suffix, part in parts.items()
            for name in ("subtask", "probability")
        }
        return with_columns(frame, added)

    def score(self, demos: Demonstrations | Source) -> pd.DataFrame:
        """A row for each agent with the figures of `dtil eval`. Labels only mark the answers."""
        demos = self._read(demos)
        scores, warnings = self._native.score(demos._native)
        warn(warnings)
        frame = pd.DataFrame(json.loads(scores)).drop(columns=["confusion", "subtasks"])
        agents = restore(frame.pop("agent").tolist(), demos._ids.get("agent"))
        return pd.concat([agents.rename("agent"), frame.astype(float)], axis=1)

    def suggest(
        self, demos: Demonstrations | Source, count: int = 8, length: int = 40, *, by: str = "doubt", seed: int = 0
    ) -> pd.DataFrame:
        """The stretches most worth labelling next. Correct their `subtask`, and give them to `with_labels`."""
        demos = self._read(demos)
        return demos._table(self._native.suggest(demos._native, _wanted(count, length, by, seed)))

    def labelling_page(
        self,
        demos: Demonstrations | Source,
        path: Path | None = None,
        *,
        count: int = 8,
        length: int = 40,
        by: str = "doubt",
        seed: int = 0,
        env: str | None = None,
    ) -> LabellingPage:
        """A page on which to watch the stretches of `suggest` and label them. Give what it saves to `with_labels`.

        `path` also saves the page. `env` names the world of the recordings, whose map it then draws.
        """
        wanted = _wanted(count, length, by, seed)
        text, warnings = self._native.labelling_page(self._read(demos)._native, wanted, named(env), next_step())
        warn(warnings)
        page = LabellingPage(text)
        if path is not None:
            page.save(path)
        return page

    def report(
        self, demos: Demonstrations | Source, path: Path | None = None, *, env: str | None = None, player: bool = False
    ) -> Report:
        """The page that says what each subtask is. `path` also saves it, and `env` names a world to play in.

        With `player`, it plays each subtask's clearest examples, and with `env`, the team's own play too.
        """
        report = Report(self._native.report(self._read(demos)._native, named(env), player))
        if path is not None:
            report.save(path)
        return report

    def rename(self, names: Mapping[Any, str], agent: Any = None) -> Team:
        """A copy with new names for subtasks, for one agent's role or for all. Two that get one name are merged."""
        changes = [(identifier(old), identifier(new)) for old, new in names.items()]
        return Team(self._native.renamed(None if agent is None else identifier(agent), changes))

    def play(
        self,
        env: Any,
        episodes: int = 100,
        seed: int = 0,
        temperature: float = 1.0,
        *,
        demos: Demonstrations | Source | None = None,
        env_args: Mapping[str, Any] | None = None,
    ) -> dict[str, Any]:
        """Plays in a live or a named environment, and returns `team_return` and `team_return_std`.

        With `demos`, it also compares the play with them, under the keys of `dtil eval --json`.
        """
        recorded = None if demos is None else self._read(demos)._native
        settings = (unsigned("episodes", episodes), unsigned("seed", seed), temperature)
        with hosting(env) as host:
            figures, warnings = self._native.play(host, named(env, env_args), settings, recorded)
        warn(warnings)
        returns, likeness = json.loads(figures)
        return {**returns, **(likeness or {})}

    def actor(self, env: Any = None, seed: int = 0, temperature: float = 1.0) -> Actor:
        """A policy that plays this team. With `env`, it takes that world's own observations and gives its actions."""
        return Actor(self._native, self._description, env, seed, temperature)

    def filter(self, env: Any = None) -> Filter:
        """A watcher that tells each agent's subtask live, from the past alone."""
        return Filter(self._native, self._description, env)

    def __repr__(self) -> str:
        return "\n".join([f"Team of {', '.join(self.agents)}", *self._native.findings()])

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, self._native.to_bytes()


def _wanted(count: int, length: int, by: str, seed: int) -> tuple[int, int, str, int]:
    return unsigned("count", count), unsigned("length", length), by, unsigned("seed", seed)


def _unpickle(manifest: bytes, weights: bytes) -> Team:
    return Team(_native.Team.from_bytes(manifest, weights))
