"""Makes up the tracking table of `docs/guide.md`: two otters that rest, forage and chase each other.

python otters.py table [SEED]      prints the table
python otters.py watch TODO.csv    prints the true labels of some stretches, as the labelling page would save them
"""

import csv
import math
import random
import sys
from collections.abc import Iterator
from itertools import groupby

DAYS, FRAMES, OTTERS = 8, 1200, ("mia", "olaf")
# Metres a frame, and how much the heading wanders.
GAITS = {"rest": (0.01, 1.5), "forage": (0.07, 0.7), "chase": (0.16, 0.25)}


def rows(seed: int) -> Iterator[tuple[str, str, int, float, float, str]]:
    rng = random.Random(seed)
    for day in range(DAYS):
        places = [complex(rng.uniform(2, 18), rng.uniform(2, 10)) for _ in OTTERS]
        headings, doing, plans = [0.0, 3.0], ["rest", "forage"], ["rest"] * 6
        for frame in range(FRAMES):
            # Mia starts and ends each chase, and Olaf follows six frames later.
            plans.append(rng.choice(list(GAITS)) if rng.random() < 0.02 else plans[-1])
            doing[0] = plans[-1]
            if plans[-7] == "chase":
                doing[1] = "chase"
            elif doing[1] == "chase" or rng.random() < 0.015:
                doing[1] = rng.choice(["rest", "forage"])
            for otter, name in enumerate(OTTERS):
                (speed, wander), place = GAITS[doing[otter]], places[otter]
                noise = complex(rng.gauss(0, 0.025), rng.gauss(0, 0.025))
                yield f"day{day + 1}", name, frame, (place + noise).real, (place + noise).imag, doing[otter]
                is_ashore = not (0 < place.real < 20 and 0 < place.imag < 12)
                if is_ashore or (otter == 1 and doing[1] == "chase"):
                    aim = (10 + 6j if is_ashore else places[0]) - place
                    headings[otter] = math.atan2(aim.imag, aim.real)
                headings[otter] += rng.gauss(0, wander)
                places[otter] += speed * complex(math.cos(headings[otter]), math.sin(headings[otter]))


def main() -> None:
    out = csv.writer(sys.stdout, lineterminator="\n")
    if sys.argv[1] == "table":
        out.writerow(["day", "otter", "frame", "x", "y"])
        seed = int(sys.argv[2]) if sys.argv[2:] else 0
        out.writerows((day, otter, frame, f"{x:.3f}", f"{y:.3f}") for day, otter, frame, x, y, _ in rows(seed))
        return
    truth = {row[:3]: row[5] for row in rows(0)}
    out.writerow(["episode", "agent", "start", "end", "subtask", "probability", "checked"])
    with open(sys.argv[2], newline="") as todo:
        for stretch in csv.DictReader(todo):
            moments = [
                (stretch["episode"], stretch["agent"], frame)
                for frame in range(int(stretch["start"]), int(stretch["end"]) + 1)
            ]
            for subtask, run in groupby(moments, truth.get):
                frames = [frame for *_, frame in run]
                out.writerow([stretch["episode"], stretch["agent"], frames[0], frames[-1], subtask, 1, "true"])


if __name__ == "__main__":
    main()
