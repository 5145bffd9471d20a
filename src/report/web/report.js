// Puts a player in each place that the report has left for one.

/**
 * @typedef {object} ReportData
 * @property {Scene} scene
 * @property {Record<string, Clip[]>} examples Each subtask's, by the id of its place.
 * @property {Record<string, {scene: Scene, clip: Clip, isRecorded: boolean}>} episodes Likewise.
 */

function addPlayers() {
  const { scene, examples, episodes } = /** @type {ReportData} */ (pageData());
  const allExamples = Object.values(examples).flat();
  const startsPaused = matchMedia("(prefers-reduced-motion: reduce)").matches;

  for (const [id, clips] of Object.entries(examples)) {
    const player = new Player(scene, allExamples, clips[0]);
    const [, ...rows] = byId(id).parentElement?.querySelectorAll(".halves table:last-child tr") ?? [];
    const choose = (/** @type {number} */ number) => {
      rows.forEach((row, other) => row.classList.toggle("playing", other === number));
      player.show(clips[number]);
      player.toggle(true);
    };
    rows.forEach((row, number) =>
      row.firstElementChild?.prepend(button("▶", () => choose(number), `Play example ${number + 1}`)),
    );
    choose(0);
    player.toggle(!startsPaused);
    byId(id).append(player.element);
  }

  for (const [id, own] of Object.entries(episodes)) {
    const player = new Player(own.scene, [own.clip], own.clip, { video: own.isRecorded });
    player.toggle(!startsPaused);
    byId(id).append(player.element);
  }
}

addPlayers();
