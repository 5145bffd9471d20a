// A clip along time: its plots and its bands of subtasks, under one cursor.

const SVG = "http://www.w3.org/2000/svg";
const MOST_BANDS = 8;

class Timeline {
  element = element("div", "timeline");
  #cursor = element("div", "cursor");
  #steps = 1;
  /** @type {((step: number) => void)[]} Each writes what one row has at a step. */
  #readouts = [];

  /** @param {(step: number) => void} seek Called where the user points or drags. */
  constructor(seek) {
    const follow = (/** @type {PointerEvent} */ event) => {
      const { left, width } = this.element.getBoundingClientRect();
      if (event.buttons === 1) seek(Math.floor(((event.clientX - left) / width) * this.#steps));
    };
    this.element.addEventListener("pointerdown", follow);
    this.element.addEventListener("pointermove", follow);
  }

  /**
   * @param {Clip} clip
   * @param {[number, number]} span The steps in question. The rest are dimmed.
   * @param {Band[]} bands
   */
  show(clip, [start, end], bands) {
    this.#steps = clip.times.length;
    this.#readouts = [];
    this.element.replaceChildren(
      ...clip.plots.map((plot) => this.#plot(plot)),
      ...bands.slice(0, MOST_BANDS).map((band) => this.#band(band)),
      this.#over(0, start - 1, element("div", "context")),
      this.#over(end + 1, this.#steps - 1, element("div", "context")),
      this.#cursor,
    );
  }

  /** @param {number} step */
  moveCursor(step) {
    this.#cursor.style.left = `${(100 * (step + 0.5)) / this.#steps}%`;
    for (const readout of this.#readouts) readout(step);
  }

  /**
   * @param {Plot} plot
   * @returns {HTMLElement}
   */
  #plot({ name, range: [low, high], packed }) {
    let outline = "";
    for (let step = 0, isJoined = false; step < this.#steps; step++) {
      const height = unpack(packed, step, 0, 1);
      if (!Number.isNaN(height)) outline += `${isJoined ? "L" : "M"}${step + 0.5} ${1 - height}h0`;
      isJoined = !Number.isNaN(height);
    }
    const [svg, path] = [document.createElementNS(SVG, "svg"), document.createElementNS(SVG, "path")];
    svg.setAttribute("viewBox", `0 0 ${this.#steps} 1`);
    svg.setAttribute("preserveAspectRatio", "none");
    path.setAttribute("d", outline);
    svg.append(path);

    // As many decimals as show a hundredth of the range.
    const decimals = high > low ? clamp(Math.ceil(2 - Math.log10(high - low)), 0, 20) : 3;
    const title = this.#title(name, (step) => {
      const value = unpack(packed, step, low, high);
      return Number.isNaN(value) ? "missing" : String(Number(value.toFixed(decimals)));
    });
    return element("div", "plot", title, svg);
  }

  /**
   * @param {Band} band
   * @returns {HTMLElement}
   */
  #band({ name, runs }) {
    const pieces = runs.map((run) => this.#over(run.start, run.end, swatch(run.colour)));
    const title = this.#title(name, (step) => runs.find(({ start, end }) => start <= step && step <= end)?.name ?? "");
    return element("div", "band", title, element("div", "runs", ...pieces));
  }

  /**
   * A row's name, and beside it what the row has at the cursor.
   * @param {string} name
   * @param {(step: number) => string} textAt
   * @returns {HTMLElement}
   */
  #title(name, textAt) {
    const value = element("b", "");
    this.#readouts.push((step) => (value.textContent = textAt(step)));
    return element("div", "title", `${name} `, value);
  }

  /**
   * Stretches an element over some steps.
   * @param {number} start
   * @param {number} end
   * @param {HTMLElement} piece
   * @returns {HTMLElement}
   */
  #over(start, end, piece) {
    piece.style.left = `${(100 * start) / this.#steps}%`;
    piece.style.width = `${(100 * (end + 1 - start)) / this.#steps}%`;
    return piece;
  }
}
