"""Pages of HTML, to save or to show in a notebook."""

import html
import itertools
import pathlib

from ._values import Path


class _Page:
    def __init__(self, page: str) -> None:
        self.html = page

    def save(self, path: Path) -> None:
        """Writes the page."""
        pathlib.Path(path).write_text(self.html, encoding="utf-8")

    def _in_frame(self, permissions: str) -> str:
        # In a frame, its styles stay out of the notebook. Its links need to be told that they are the frame's own.
        page = html.escape(self.html.replace('<a href="#', '<a href="about:srcdoc#'))
        return f'<iframe sandbox="{permissions}" srcdoc="{page}" style="width:100%;height:50em;border:0"></iframe>'


class Report(_Page):
    """One HTML page, which a notebook shows. It loads nothing, and has no scripts unless it has a player."""

    def _repr_html_(self) -> str:
        return self._in_frame("allow-scripts" if "<script>" in self.html else "")


class LabellingPage(_Page):
    """One HTML page that plays stretches, and lets you label each with one key. A notebook shows it."""

    def _repr_html_(self) -> str:
        # A frame needs an origin to keep the work over a reload.
        return self._in_frame("allow-scripts allow-same-origin allow-downloads")


def next_step() -> tuple[str, str]:
    """A name for a new file of labels that no file here has, and the code that learns from it."""
    names = (f"labels-{number}.csv" for number in itertools.count(1))
    name = next(name for name in names if not pathlib.Path(name).exists())
    return name, f'demos = demos.with_labels("{name}")\nteam = dtil.train(demos, start=team)'
