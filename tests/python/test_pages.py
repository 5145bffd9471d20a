"""The labelling page and the report's player, in Chromium, by keys and clicks."""

import csv
import io
import json
import math
import random
import re
import shlex
import subprocess
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import Any

from browser import chromium, opened, part_in_turn, pause_at, save
from playwright.sync_api import Browser, Locator, Page, expect
from support import DTIL, Case

FRAMES, RATE, SIZE = 200, 25, 128
WALKERS = 'episode = "day"\nstep = "frame"\nagent = "who"\nmovement = ["x", "y"]\n'
MARKED_COLOUR = [213, 94, 0]
# The middle of the pixels of one colour, as shares of the canvas's sides.
FIND_COLOUR = """(canvas, colour) => {
  const { data, width, height } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  let [x, y, count] = [0, 0, 0];
  for (let pixel = 0; pixel < width * height; pixel++) {
    if (colour.every((value, channel) => data[4 * pixel + channel] === value) && data[4 * pixel + 3] === 255) {
      [x, y, count] = [x + (pixel % width), y + Math.floor(pixel / width), count + 1];
    }
  }
  return count ? [x / count, y / count] : null;
}"""
# The frame that the video shows, from its eight stripes, and the step that the player shows at the same moment.
READ_VIDEO = """(video) => {
  const context = Object.assign(document.createElement("canvas"), { width: 8, height: 1 }).getContext("2d");
  context.imageSmoothingEnabled = false;
  context.drawImage(video, 0, 0, 8, 1);
  const bits = [...Array(8).keys()].map((bit) => Number(context.getImageData(bit, 0, 1, 1).data[0] > 128) << bit);
  const step = Number(video.closest(".player").querySelector(".time").textContent.split(" ")[1]);
  return { frame: bits.reduce((sum, bit) => sum + bit), step, isSettled: !video.seeking && video.readyState > 1 };
}"""


def place(who: int, frame: int) -> tuple[float, float]:
    """Each walks a circle of its own, and stands still for twenty frames in forty."""
    angle = who + 0.06 * (frame // 40 * 20 + min(frame % 40, 20))
    return 64 + (25 + 25 * who) * math.cos(angle), 64 + (25 + 25 * who) * math.sin(angle)


def rows_of(text: str) -> list[dict[str, str]]:
    return list(csv.DictReader(io.StringIO(text)))


def intervals(rows: Iterable[dict[str, str]]) -> list[tuple[str, ...]]:
    return [tuple(row[key] for key in ("episode", "agent", "start", "end", "subtask")) for row in rows]


class Pages(Case):
    browser: Browser

    @classmethod
    def setUpClass(cls) -> None:
        cls.browser = cls.enterClassContext(chromium())

    def write(self, name: str, rows: Iterable[Iterable[object]]) -> None:
        with (self.folder / name).open("w", newline="") as file:
            csv.writer(file).writerows(rows)

    def learn(self, columns: str, flags: str = "--subtasks 2") -> None:
        (self.folder / "columns.toml").write_text(columns)
        self.dtil(f"train --demos table.csv --columns columns.toml --config small.toml --algo hbc --out model {flags}")

    def walkers(self, columns: str = WALKERS, days: Any = ("day1", "day12"), names: Any = ("ann", "bob")) -> None:
        steps = [(day, who, frame) for day in days for who in range(2) for frame in range(FRAMES)]
        rows = [(day, names[who], frame, *place(who, frame)) for day, who, frame in steps]
        self.write("table.csv", [("day", "who", "frame", "x", "y"), *rows])
        self.learn(columns)

    def open(self, name: str, **options: Any) -> Page:
        return self.enterContext(opened(self.browser, self.folder / name, **options))

    def suggest(self, flags: str = "--count 5 --length 20", **options: Any) -> tuple[Page, list[tuple[str, ...]]]:
        printed = self.dtil(f"suggest --model model --demos table.csv --page page.html {flags}")
        return self.open("page.html", **options), intervals(rows_of(printed))

    def saved(self, page: Page) -> list[tuple[str, ...]]:
        rows = rows_of(save(page, self.folder).read_text())
        self.assertTrue(all(row["checked"] == "true" for row in rows))
        return intervals(rows)

    def run_next_command(self, page: Page) -> str:
        """Returns its messages."""
        _, *words = shlex.split(page.locator("#command").inner_text())
        result = subprocess.run([DTIL, *words, "--config=small.toml"], cwd=self.folder, capture_output=True, text=True)
        self.assertEqual(result.returncode, 0, result.stderr)
        return result.stderr

    def video(self, name: str) -> Path:
        """Each frame shows its own number in binary."""
        raw = f"YUV4MPEG2 W{SIZE} H{SIZE} F{RATE}:1 Ip A1:1 C420jpeg\n".encode()
        for frame in range(FRAMES):
            line = bytes(235 if frame >> (8 * x // SIZE) & 1 else 16 for x in range(SIZE))
            raw += b"FRAME\n" + line * SIZE + b"\x80" * (SIZE * SIZE // 2)
        (self.folder / "raw.y4m").write_bytes(raw)
        encode = ["vpxenc", "--quiet", "--codec=vp8", "--kf-max-dist=10", "-o", name, "raw.y4m"]
        subprocess.run(encode, cwd=self.folder, check=True)
        return self.folder / name

    def pick(self, page: Page, *files: Path) -> None:
        with page.expect_file_chooser() as chooser:
            page.get_by_role("button", name="Video…").first.click()
        chooser.value.set_files(files)

    def wait_for_frame(self, page: Page, condition: str) -> None:
        """Waits until what `READ_VIDEO` gives meets a condition."""
        video = page.locator("video").first.element_handle()
        page.wait_for_function(
            f"(video) => {{ const {{ frame, step, isSettled }} = ({READ_VIDEO})(video);"
            f"return isSettled && {condition}; }}",
            arg=video,
        )

    def marked_pixel(self, canvas: Locator) -> list[float]:
        canvas.evaluate("() => new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
        return list(canvas.evaluate(FIND_COLOUR, MARKED_COLOUR))


class Labelling(Pages):
    def test_keys_label_split_skip_and_undo_and_only_labels_are_saved(self) -> None:
        self.walkers()
        page, suggested = self.suggest()
        expect(page.locator("#left")).to_have_text("5 of 5 left")
        self.assertEqual(self.saved(page), [])
        expect(page.locator("#next-step")).to_be_hidden()

        page.keyboard.press("2")
        page.keyboard.press(".")
        page.keyboard.press("1")
        page.keyboard.press("Control+z")
        expect(page.locator("#guess")).to_have_text(f"subtask {suggested[2][4]}")
        page.keyboard.press("Enter")
        episode, agent, start, end = part_in_turn(page)
        pause_at(page, start)
        page.keyboard.press("/")
        expect(page.locator("#message")).to_contain_text("first pause inside")
        pause_at(page, start + 7)
        page.keyboard.press("/")
        page.keyboard.press("9")
        page.keyboard.press("1")
        expect(page.locator("#left")).to_have_text("2 of 5 left, 1 skipped")
        wanted = [(*suggested[0][:4], "1"), suggested[2], (episode, agent, str(start), str(start + 6), "0")]
        self.assertEqual(self.saved(page), wanted)

        page.reload()
        self.assertEqual(part_in_turn(page), (episode, agent, start + 7, end))
        self.assertEqual(self.saved(page), wanted)
        page.keyboard.press("Control+z")
        page.get_by_role("button", name="Undo").click()
        self.assertEqual(part_in_turn(page), (episode, agent, start, end))
        self.assertEqual(self.saved(page), wanted[:2])

    def test_a_key_that_is_held_labels_one_stretch_and_two_tabs_share_their_work(self) -> None:
        self.walkers()
        page, _ = self.suggest()
        for _ in range(3):
            page.keyboard.down("1")
        page.keyboard.up("1")
        expect(page.locator("#left")).to_have_text("4 of 5 left")
        other = page.context.new_page()
        other.goto(page.url)
        other.keyboard.press("2")
        expect(page.locator("#left")).to_have_text("3 of 5 left")

        self.dtil("suggest --model model --demos table.csv --page page.html --count 5 --length 21")
        page.reload()
        expect(page.locator("#left")).to_have_text("5 of 5 left")

    def test_names_are_added_found_and_clicked_and_the_next_command_learns_them(self) -> None:
        self.walkers()
        page, suggested = self.suggest()
        page.keyboard.type("walk\n")
        page.keyboard.type("NA\n")
        expect(page.locator("#message")).to_contain_text("means “no label”")
        page.keyboard.press("Escape")
        page.keyboard.type("stand 2\n")
        page.keyboard.type("WAL\n")
        page.get_by_role("button", name="stand 2", exact=True).click()
        page.keyboard.type("x")
        page.keyboard.press("Backspace")
        page.keyboard.press("1")
        expect(page.locator("#finished")).to_be_visible()
        page.keyboard.type("alk\n")
        expect(page.locator("#message")).to_have_text("Stretch 5: alk.")
        page.keyboard.press("Control+z")
        page.keyboard.press("Enter")
        names = ["walk", "stand 2", "walk", "stand 2", "walk"]
        self.assertEqual(self.saved(page), [(*own[:4], name) for own, name in zip(suggested, names, strict=True)])
        self.assertNotRegex(self.run_next_command(page), "numbered subtasks|only repeat|ignored")
        decoded = rows_of(self.dtil("decode --model model-2 --demos table.csv --segments"))
        self.assertLessEqual({row["subtask"] for row in decoded}, {"walk", "stand 2"})

        colours = page.locator("#choices").inner_html()
        page.reload()
        self.assertEqual(page.locator("#choices").inner_html(), colours)
        page.keyboard.press("3")
        expect(page.locator("#next-step")).to_be_hidden()
        expect(page.locator("#mixed")).to_be_visible()
        self.dtil("suggest --model model-2 --demos table.csv --labels labels-1.csv --page again.html")
        again = self.open("again.html")
        again.keyboard.press("1")
        save(again, self.folder)
        expect(again.locator("#command")).to_contain_text("labels-1.csv labels-2.csv --from model-2 --out model-3")

    def test_accepted_guesses_train_without_the_warning_that_unchecked_ones_get(self) -> None:
        self.walkers()
        page, suggested = self.suggest("--count 4 --length 50 --segments")
        self.assertGreater(len(suggested), 4)
        for _ in suggested:
            page.get_by_role("button", name="Accept").click()
        self.assertEqual(self.saved(page), suggested)
        self.assertNotIn("only repeat", self.run_next_command(page))
        self.write("todo.csv", [("episode", "agent", "start", "end", "subtask"), *suggested])
        result = self.attempt("train --demos table.csv --labels todo.csv --from model --config small.toml --out x")
        self.assertIn("warning: todo.csv: its unchecked labels only repeat", result.stderr)

    def test_it_opens_playing_in_a_loop_at_a_speed_that_can_change(self) -> None:
        self.walkers(WALKERS + "rate = 10")
        self.dtil("suggest --model model --demos table.csv --page page.html --length 20")
        page = self.open("page.html")
        page.clock.install(time=0)
        page.clock.pause_at(1)
        page.reload()
        _, _, start, end = part_in_turn(page)

        def steps_in(seconds: int) -> list[int]:
            steps = []
            for _ in range(20 * seconds):
                page.clock.run_for(50)
                steps.append(int(page.locator(".time").inner_text().split()[1]))
            return steps

        seen = steps_in(9)
        self.assertEqual(set(seen), set(range(max(start - 10, 0), min(end + 11, FRAMES))))
        self.assertGreater(sum(step < before for before, step in pairwise(seen)), 1)
        page.keyboard.press("-")
        self.assertAlmostEqual(len(set(steps_in(2))), 10, delta=1)
        page.keyboard.press(" ")
        self.assertEqual(len(set(steps_in(1))), 1)

    def test_the_map_marks_the_agent_where_the_table_has_it(self) -> None:
        self.walkers()
        page, _ = self.suggest("--length 60")
        _, agent, start, end = part_in_turn(page)
        found, true = [], []
        for step in (start, start + 30, end):
            pause_at(page, step)
            found.append(complex(*self.marked_pixel(page.locator(".map"))).conjugate())
            true.append(complex(*place(["ann", "bob"].index(agent), step)))
        scales = [(found[later] - found[0]) / (true[later] - true[0]) for later in (1, 2)]
        self.assertLess(abs(scales[0] / scales[1] - 1), 0.05)
        self.assertLess(abs(scales[0].imag / scales[0].real), 0.05)
        self.assertGreater(scales[0].real, 0)

    def test_without_a_position_it_plots_the_telling_column_at_the_tables_own_times(self) -> None:
        rng, times = random.Random(0), [f"2024-05-01 10:{step // 60:02}:{step % 60:02}" for step in range(600)]
        heats = [20 + step // 25 % 2 * 9 + rng.random() for step in range(600)]
        rows = [
            (times[step], *(rng.random() for _ in range(9)), heat, int(heat > 25), "ab"[heat > 25] * (step < 300))
            for step, heat in enumerate(heats)
        ]
        self.write("table.csv", [("time", *(f"noise{n}" for n in range(9)), "heat", "action", "subtask"), *rows])
        self.learn('step = "time"\nlabel_unit = "ms"\nunmarked = "a"')
        page, suggested = self.suggest()
        expect(page.locator(".map")).to_have_count(0)
        page.locator(".timeline").click()
        time = page.locator(".time").inner_text().removeprefix("at ")
        heat = page.locator(".plot", has_text="heat").locator("b").inner_text()
        self.assertAlmostEqual(float(heat), heats[times.index(time)], delta=0.02)
        page.keyboard.press("2")
        self.assertEqual(self.saved(page), [(*suggested[0][:4], "b")])
        labelled = self.figures("inspect table.csv --columns columns.toml --labels labels-1.csv")["labelled_steps"]
        self.assertEqual(labelled, 320)

    def test_a_video_plays_in_step_with_the_tracks(self) -> None:
        self.walkers()
        page, suggested = self.suggest("--count 12 --length 20 --by random")
        episode, agent, start, _ = part_in_turn(page)
        self.pick(page, self.video("film.webm"))
        expect(page.get_by_label("frames a second")).to_have_value(str(RATE))
        for step in (start + 3, start + 15):
            self.wait_for_frame(page, f"!video.paused && step === {step} && Math.abs(frame - step) <= 1")
        pause_at(page, start + 9)
        self.wait_for_frame(page, f"video.paused && frame === {start + 9}")
        ring, picture = page.locator(".ring").bounding_box(), page.locator("video").bounding_box()
        assert ring and picture
        x = (ring["x"] + ring["width"] / 2 - picture["x"] - picture["width"] / 2) * SIZE / picture["height"] + SIZE / 2
        self.assertAlmostEqual(x, place(["ann", "bob"].index(agent), start + 9)[0], delta=1)

        page.get_by_label("starts at frame").fill("4")
        page.keyboard.press("Enter")
        self.wait_for_frame(page, f"frame === {start + 5}")
        page.reload()
        self.pick(page, self.folder / "film.webm")
        expect(page.get_by_label("starts at frame")).to_have_value("4")
        page.get_by_label("starts at frame").fill("1000")
        page.keyboard.press("Enter")
        expect(page.locator(".video")).to_contain_text("outside the video")
        expect(page.locator("#left")).to_have_text("12 of 12 left")

        other = next(number for number, own in enumerate(suggested) if own[0] != episode)
        page.get_by_role("button", name=f"Stretch {other + 1}:").click()
        expect(page.locator("video")).to_be_hidden()
        (self.folder / "notes.mp4").write_text("no video")
        self.pick(page, self.video("cam_day1.webm"), self.video("cam_day12.webm"), self.folder / "notes.mp4")
        expect(page.locator(".file")).to_have_text(f"cam_{suggested[other][0]}.webm")
        expect(page.locator(".player")).to_contain_text("is named like notes.mp4")
        self.pick(page, self.folder / "notes.mp4")
        expect(page.locator(".video")).to_contain_text("cannot play notes.mp4")

    def test_users_text_stays_text_in_both_pages_and_in_the_file(self) -> None:
        days, names = ["</script><img src=x onerror=alert(1)>", "<!--<script>"], ["=1+1", 'b"ob,\u2028é']
        self.walkers(days=days, names=names)
        page, suggested = self.suggest("--count 12 --length 20")
        typed = ["a</script><b>", "@SUM(A1)", "constructor"]
        for name in typed * 4:
            page.get_by_label("Find or add").fill(name)
            page.keyboard.press("Enter")
        self.assertIn(page.locator("#agent").text_content(), names)
        guarded = ["a</script><b>", "'@SUM(A1)", "constructor"] * 4
        self.assertEqual(self.saved(page), [(*own[:4], name) for own, name in zip(suggested, guarded, strict=True)])
        self.assertIn("'=1+1", {own[1] for own in suggested})
        self.assertNotIn("left out", self.run_next_command(page))

        self.dtil("report --model model-2 --demos table.csv --labels labels-1.csv --player --out report.html")
        report = self.open("report.html")
        expect(report.locator(".card h4 .key")).to_have_text(sorted(typed))
        for own in (page, report):
            expect(own.locator("img")).to_have_count(0)
            expect(own.locator("script")).to_have_count(2)

    def test_a_large_team_with_bodies_fits_in_five_megabytes_and_on_a_phone(self) -> None:
        rng, parts, rows = random.Random(0), [f"{part}_{axis}" for part in "abcdefghijklmnopq" for axis in "xy"], []
        for who in range(22):
            x = y = 0.0
            for frame in range(700):
                x, y = x + rng.gauss(0, 1), y + rng.gauss(0, 1)
                body = [f"{(x, y)[number % 2] + rng.gauss(0, 0.3):.2f}" for number in range(len(parts))]
                rows.append((who, "all", frame, x, y, *body, f"move {frame % 30}" if frame < 60 else ""))
        self.write("table.csv", [("who", "team", "frame", "x", "y", *parts, "subtask"), *rows])
        self.learn('agent = "who"\nrole = "team"\nstep = "frame"\nmovement = ["x", "y"]', "")
        page, suggested = self.suggest("--count 200", viewport={"width": 360, "height": 740}, has_touch=True)
        self.assertLess((self.folder / "page.html").stat().st_size, 5_000_000)
        clip = json.loads(page.locator("#data").text_content() or "")["stretches"][199]["clip"]
        self.assertEqual([track["points"] for track in clip["tracks"]], [18] * 22)
        self.assertEqual(clip["tracks"][0]["stride"], 1)

        expect(page.locator("#choices button")).to_have_count(30)
        page.get_by_role("button", name="move 29").tap()
        page.keyboard.type("move 17\n")
        self.assertEqual(self.saved(page), [(*suggested[0][:4], "move 29"), (*suggested[1][:4], "move 17")])
        expect(page.locator("#left")).to_have_text("198 of 200 left")
        self.assertEqual(page.evaluate("document.documentElement.scrollWidth"), 360)

    def test_it_works_and_warns_where_the_browser_keeps_nothing(self) -> None:
        self.walkers()
        page, suggested = self.suggest()
        page.add_init_script("Object.defineProperty(window, 'localStorage', { get() { throw new Error('denied'); } })")
        page.reload()
        page.keyboard.press("Enter")
        expect(page.locator("#unstored")).to_be_visible()
        self.assertEqual(self.saved(page), suggested[:1])


class Report(Pages):
    def test_each_example_plays_from_its_start_and_with_a_video(self) -> None:
        self.walkers(WALKERS + f"rate = {RATE}")
        self.dtil("report --model model --demos table.csv --out plain.html")
        self.assertNotIn("<script", (self.folder / "plain.html").read_text())
        self.dtil("report --model model --demos table.csv --player --out report.html")
        page = self.open("report.html")
        expect(page.locator(".player")).to_have_count(2)
        card = page.locator(".card").first
        card.get_by_role("button", name="Play example 3").click()
        _, agent, start, end = card.locator("tr.playing td").all_inner_texts()
        expect(card.locator(".band")).to_contain_text(f"{agent}: subtask 0")
        self.pick(page, self.video("film.webm"))
        self.wait_for_frame(page, f"step === {(int(start) + int(end)) // 2} && Math.abs(frame - step) <= 1")
        card.get_by_role("button", name="Pause").click()
        self.wait_for_frame(page, "video.paused && frame === step")
        self.assertEqual(len(self.marked_pixel(card.locator(".map"))), 2)

    def test_the_teams_play_runs_beside_a_recording(self) -> None:
        for world, policy, maps in [("cramped-room", "random", 1), ("python:gymnasium:make", "random", 0)]:
            env = f"--env {world}" + ' --env-args {"id":"CartPole-v1"}' * (not maps)
            self.dtil(f"demos {env} --policy {policy} --episodes 4 --out demos.npz")
            self.dtil("train --demos demos.npz --algo hbc --subtasks 2 --config small.toml --out model --overwrite")
            self.dtil(f"report --model model --demos demos.npz {env} --player --out report.html")
            page = self.open("report.html")
            for side in (page.locator("#recorded"), page.locator("#played")):
                side.scroll_into_view_if_needed()
                expect(side.locator(".time")).to_have_text(re.compile(r"at [1-9]"))
                expect(side.locator(".map")).to_have_count(maps)
                expect(side.locator(".plot")).to_have_count(0 if maps else 6)
                expect(side.locator(".band").first).to_contain_text("subtask")
