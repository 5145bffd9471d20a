"""The matrix products of one `dtil-paper` update alone, on one thread: python floor.py DOMAIN

It prints the seconds that they take through NumPy and through PyTorch. They are the products that the algorithm
calls for, with each subtask's network on an equal share of the rows, and no repeated row merged.
"""

import json
import sys
import time
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import torch

# The left operand's shape and the right one's, each with whether it is a transposed view.
Product = tuple[tuple[int, int, bool], tuple[int, int, bool]]


def mlp(rows: int, inputs: int, outputs: int, to_weights: bool = False, to_inputs: bool = False) -> list[Product]:
    products: list[Product] = []
    for depth, (before, after) in enumerate(pairwise([inputs, 128, 128, outputs])):
        products.append(((rows, before, False), (before, after, False)))
        if to_weights:
            products.append(((before, rows, True), (rows, after, False)))
        if to_inputs or (to_weights and depth > 0):
            products.append(((rows, after, False), (after, before, True)))
    return products


def update(domain: str) -> list[Product]:
    if domain == "movers":
        one_subtask = mlp(256, 45, 4, to_weights=True) + mlp(256, 45, 6, to_weights=True)
        return one_subtask * 4 * 2
    zeta = mlp(512, 10, 2, to_weights=True)
    actor = mlp(256, 10, 4) + mlp(256, 10, 4, to_weights=True)
    critic = mlp(256, 12, 1) + mlp(512, 12, 1, to_weights=True) + mlp(256, 12, 1, to_inputs=True)
    return (zeta + actor + critic) * 2 * 2


def seconds(products: list[Product], wrap: Callable[[Any], Any], multiply: Callable[..., Any]) -> float:
    def operand(rows: int, columns: int, transposed: bool) -> Any:
        return wrap(np.ones((columns, rows), np.float32).T if transposed else np.ones((rows, columns), np.float32))

    ready = {pair: (operand(*pair[0]), operand(*pair[1]), operand(pair[0][0], pair[1][1], False)) for pair in products}
    calls, times = [ready[pair] for pair in products], []
    for _ in range(200):
        start = time.perf_counter()
        for left, right, out in calls:
            multiply(left, right, out=out)
        times.append(time.perf_counter() - start)
    return float(np.median(times))


if __name__ == "__main__":
    torch.set_num_threads(1)
    products = update(sys.argv[1])
    print(
        json.dumps(
            {"numpy": seconds(products, np.asarray, np.matmul), "torch": seconds(products, torch.from_numpy, torch.mm)}
        )
    )
