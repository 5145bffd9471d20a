"""Runs a stored `dtil` or `hbc` model's ζ and π with NumPy alone. `docs/models.md` describes the files.

It covers models with no `hbc.history`, on observations with no missing values.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
from safetensors.numpy import load_file


class Agent:
    def __init__(self, folder: Path, agent: int) -> None:
        manifest = json.loads((folder / "model.json").read_text())
        number, role = next(entry for entry in enumerate(manifest["roles"]) if agent in entry[1]["members"])
        tensors = load_file(folder / f"weights-{manifest['weights_sha256'][:16]}.safetensors")
        self.tensors = {name.partition(".")[2]: tensors[name] for name in tensors if name.startswith(f"{number}.")}
        self.layout, self.architecture = role["layout"], role["model"]["network"]
        self.member = manifest["agents"][agent]["member"]
        if self.layout["encoder"]["history"] or not self.architecture["factored"]:
            raise ValueError("this runs only `dtil` and `hbc` models of format version 2 or later, with no history")

    def inputs(self, observations: Any) -> tuple[Any, Any]:
        """π's input and ζ's, for one episode's observations from its start."""
        encoder = self.layout["encoder"]
        offsets, units = np.array(encoder["scaling"]).T
        scaled = np.clip((observations - offsets - (encoder["offset_remainders"] or 0)) / units, -10, 10)
        scaled[:, encoder["muted"]] = 0
        flags = [0] * len(encoder["gaps"]) + [member == self.member for member in range(encoder["members"])]
        seen = np.hstack([scaled, np.tile(flags, (len(scaled), 1))])
        extremes: Any = {"highest": np.maximum, "lowest": np.minimum}
        traces = [trace for entry in encoder["memory"] for trace in entry.items()]
        return seen, np.column_stack([seen, *(extremes[kind].accumulate(scaled[:, at]) for kind, at in traces)])

    def network(self, level: str, values: Any) -> Any:
        depth = 0
        while f"{level}.layer{depth}.weight" in self.tensors:
            weight, bias = (self.tensors[f"{level}.layer{depth}.{kind}"] for kind in ("weight", "bias"))
            values = (np.maximum(values, 0) if depth else values) @ weight + bias
            depth += 1
        return values

    def zeta(self, observations: Any) -> Any:
        """Probabilities, as [step, previous subtask or the start, subtask]."""
        entering, keeping = np.split(self.network("zeta", self.inputs(observations)[1])[:, None], 2, axis=2)
        switches = self.tensors["zeta.switches"]
        return softmax(switches + entering + keeping * np.eye(*switches.shape))

    def pi(self, observations: Any) -> Any:
        """As [step, subtask, output]: the logits of discrete choices, or else the means and then the scales."""
        outputs = self.network("pi", self.inputs(observations)[0])
        outputs = outputs.reshape(len(outputs), self.layout["space"]["subtasks"], -1)
        if self.layout["head"] == "categorical":
            return outputs
        (offsets, units), (low, high) = (
            np.array(self.layout["head"]["student"]).T,
            self.architecture["spread"]["predicted"],
        )
        means, spreads = np.split(outputs, 2, axis=2)
        scales = np.exp((low + high) / 2 + (high - low) / 2 * np.tanh(spreads))
        return np.concatenate([offsets + units * means, units * scales], axis=2)


def softmax(logits: Any) -> Any:
    shares = np.exp(logits - logits.max(axis=-1, keepdims=True))
    return shares / shares.sum(axis=-1, keepdims=True)
