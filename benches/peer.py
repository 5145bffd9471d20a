"""`dtil-paper` on Movers in PyTorch, as the yardstick for speed and memory: python peer.py DEMOS.npz STEPS

Each subtask's network runs on its own rows, s and s' share a pass, Adam is fused, Viterbi is batched over episodes
and scores each distinct observation once, acting is in NumPy, and each agent updates on a thread of its own.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

K, ACTIONS, WIDTH, ALPHA, GAMMA, BATCH, REPLAY, LABELLED = 4, 6, 45, 0.01, 0.99, 256, 5000, 10
WALLS = {(4, 0), (5, 0), (6, 0), (5, 1), (6, 1), (2, 2), (5, 2), (6, 2), (4, 4), (2, 5), (5, 6)}
HOMES, TRUCK, STARTS = [(0, 0), (2, 6), (6, 6)], (3, 3), [(2, 3), (4, 3)]
MOVES = [(0, -1), (0, 1), (-1, 0), (1, 0), (0, 0), (0, 0)]
HOME, CARRIED, DELIVERED = 1, 2, 3
rng = np.random.default_rng(0)

Cell = tuple[int, int]


def near(one: Cell, other: Cell) -> bool:
    return abs(one[0] - other[0]) <= 1 and abs(one[1] - other[1]) <= 1


def move(cell: Cell, action: int, blocked: list[Cell]) -> Cell:
    x, y = cell[0] + MOVES[action][0], cell[1] + MOVES[action][1]
    return (x, y) if 0 <= x < 7 and 0 <= y < 7 and (x, y) not in WALLS and (x, y) not in blocked else cell


class Movers:
    def __init__(self) -> None:
        self.cells, self.last, self.boxes, self.time = list(STARTS), [0, 0], [HOME] * 3, 0

    def observe(self, agent: int) -> Any:
        own, mate = self.cells[agent], self.cells[1 - agent]
        ones = [own[0], 7 + own[1], 14 + self.last[agent]]
        if near(own, mate):
            ones += [20, 22 + mate[0] - own[0], 25 + mate[1] - own[1], 27 + self.last[1 - agent]]
        for box, state in enumerate(self.boxes):
            ones.append(33 + 4 * box + state * (state == CARRIED or near(own, HOMES[box] if state == HOME else TRUCK)))
        seen = np.zeros(WIDTH, np.float32)
        seen[ones] = 1
        return seen

    def step(self, actions: list[int]) -> bool:
        cell, both = self.cells[0], actions == [5, 5]
        floor = [home for home, state in zip(HOMES, self.boxes, strict=True) if state == HOME]
        if CARRIED in self.boxes:
            box = self.boxes.index(CARRIED)
            if sorted(actions) not in ([0, 1], [2, 3]):
                self.cells = [move(cell, actions[rng.integers(2)], floor)] * 2
            if both and cell == TRUCK:
                self.boxes[box], self.cells = DELIVERED, list(STARTS)
            elif both and cell == HOMES[box]:
                self.boxes[box] = HOME
        else:
            if both and cell == self.cells[1] and cell in floor:
                self.boxes[HOMES.index(cell)] = CARRIED
            self.cells = [move(own, action, [TRUCK]) for own, action in zip(self.cells, actions, strict=True)]
        self.last, self.time = actions, self.time + 1
        return self.boxes == [DELIVERED] * 3


class SoftQ:
    """One network for each option."""

    def __init__(self, options: int, outputs: int) -> None:
        self.nets = [
            nn.Sequential(
                nn.Linear(WIDTH, 128), nn.ReLU(True), nn.Linear(128, 128), nn.ReLU(True), nn.Linear(128, outputs)
            )
            for _ in range(options)
        ]
        parameters = [parameter for net in self.nets for parameter in net.parameters()]
        for parameter in parameters:
            (nn.init.orthogonal_ if parameter.dim() == 2 else nn.init.zeros_)(parameter)
        self.views = [[parameter.detach().numpy() for parameter in net.parameters()] for net in self.nets]
        self.adam = torch.optim.Adam(parameters, 3e-4, fused=True)

    def draw(self, seen: Any, option: int) -> int:
        w1, b1, w2, b2, w3, b3 = self.views[option]
        logits = (w3 @ np.maximum(w2 @ np.maximum(w1 @ seen + b1, 0) + b2, 0) + b3) / ALPHA
        return int((logits + rng.gumbel(size=len(logits))).argmax())

    def log_policy(self, seen: Tensor) -> Any:
        with torch.inference_mode():
            return (torch.stack([net(seen) for net in self.nets], 1) / ALPHA).log_softmax(2).numpy()

    def update(self, seen: Tensor, options: Tensor, chosen: Tensor, continues: Tensor) -> None:
        order = options.argsort()
        groups = seen[order].split(torch.bincount(options, minlength=len(self.nets)).tolist())
        q = torch.cat([net(rows) for net, rows in zip(self.nets, groups, strict=True) if len(rows)])[order.argsort()]
        value, next_value = (ALPHA * (q / ALPHA).logsumexp(1)).chunk(2)
        target = GAMMA * continues * next_value
        reward = q[:BATCH].gather(1, chosen[:BATCH, None])[:, 0] - target[:BATCH]
        self.adam.zero_grad()
        ((value - target).mean() - (reward - reward.square() / 2).mean()).backward()
        self.adam.step()


class Agent:
    """Its tables hold the demonstrations, then the replay. The columns are x⁻, x, a, x' and whether it goes on."""

    def __init__(self, demos: Any, index: int) -> None:
        self.lengths, seen = demos["episode_lengths"], demos[f"observations_{index}"]
        self.ends, self.size = np.cumsum(self.lengths), int(self.lengths.sum())
        self.valid = np.arange(self.lengths.max()) < self.lengths[:, None]
        rows = np.arange(self.size) + np.repeat(np.arange(len(self.ends)), self.lengths)
        self.seen, self.table = (
            np.zeros((2, self.size + REPLAY, WIDTH), np.float32),
            np.ones((self.size + REPLAY, 5), int),
        )
        self.seen[:, : self.size] = seen[rows], seen[rows + 1]
        self.table[: self.size, 2], self.table[self.ends - 1, 4] = demos[f"actions_{index}"], ~demos["terminated"]
        self.labels = demos[f"subtasks_{index}"][: self.ends[LABELLED - 1]]
        distinct, inverse = np.unique(seen[rows], axis=0, return_inverse=True)
        self.distinct, self.rows, self.actions = torch.from_numpy(distinct), *np.zeros((2, *self.valid.shape), int)
        self.rows[self.valid], self.actions[self.valid] = inverse.ravel(), self.table[: self.size, 2]
        self.zeta, self.pi, self.stored = SoftQ(K + 1, K), SoftQ(K, ACTIONS), 0

    def e_step(self) -> None:
        zeta, pi = (
            self.zeta.log_policy(self.distinct)[self.rows],
            self.pi.log_policy(self.distinct)[self.rows, :, self.actions],
        )
        zeta[~self.valid], pi[~self.valid] = np.where(np.eye(K + 1, K), 0, -np.inf), 0
        best, back = zeta[:, 0, K] + pi[:, 0], []
        for step in range(1, self.valid.shape[1]):
            scores = best[:, :, None] + zeta[:, step, :K]
            back.append(scores.argmax(1))
            best = scores.max(1) + pi[:, step]
        path = [best.argmax(1)]
        for came_from in reversed(back):
            path.append(came_from[np.arange(len(best)), path[-1]])
        subtasks = np.stack(path[::-1], 1)[self.valid]
        subtasks[: len(self.labels)] = self.labels
        self.table[: self.size, [0, 1, 3]] = np.stack([np.roll(subtasks, 1), subtasks, np.roll(subtasks, -1)], 1)
        self.table[self.ends - self.lengths, 0] = K
        self.table[self.ends - 1, 3] = [self.zeta.draw(self.seen[1, last], subtasks[last]) for last in self.ends - 1]

    def store(self, seen: Any, next_seen: Any, row: list[int]) -> None:
        slot = self.size + self.stored % REPLAY
        self.seen[0, slot], self.seen[1, slot], self.table[slot] = seen, next_seen, row
        self.stored += 1

    def update(self) -> None:
        rows = np.r_[
            rng.integers(self.size, size=BATCH), self.size + rng.integers(min(self.stored, REPLAY), size=BATCH)
        ]
        seen = torch.from_numpy(self.seen[:, rows].reshape(-1, WIDTH))
        previous, subtask, action, following, continues = torch.from_numpy(self.table[rows]).T
        self.zeta.update(seen, torch.cat([previous, subtask]), subtask, continues)
        self.pi.update(seen, torch.cat([subtask, following]), action, continues)


def train(demos: Any, steps: int) -> float:
    """Returns the mean return of the last 50 episodes, to show that it learns."""
    agents, returns, step = [Agent(demos, 0), Agent(demos, 1)], [], 0
    with ThreadPoolExecutor(2, initializer=torch.set_num_threads, initargs=(1,)) as pool:
        while step < steps:
            world, done = Movers(), False
            seen = [world.observe(index) for index in range(2)]
            held = [[K, agent.zeta.draw(own, K)] for agent, own in zip(agents, seen, strict=True)]
            while not done and world.time < 150 and step < steps:
                if step % 200 == 0:
                    list(pool.map(Agent.e_step, agents))
                actions = [agent.pi.draw(seen[index], held[index][1]) for index, agent in enumerate(agents)]
                done, step = world.step(actions), step + 1
                for index, agent in enumerate(agents):
                    next_seen = world.observe(index)
                    following = agent.zeta.draw(next_seen, held[index][1])
                    agent.store(seen[index], next_seen, [*held[index], actions[index], following, not done])
                    seen[index], held[index] = next_seen, [held[index][1], following]
                if step >= 1000 and step % 10 == 0:
                    list(pool.map(Agent.update, agents))
            returns.append(-world.time)
    return float(np.mean(returns[-51:-1]))


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    print(train(dict(np.load(sys.argv[1])), int(sys.argv[2])))
