// The agents on a map, with their trails and bodies.

const INK = "#222";
const MARKED_COLOUR = "#d55e00";
const ROLE_COLOURS = ["#3b78b0", "#444444", "#2f9e6e", "#8f6fa8", "#a08a3c", "#b06a86"];
const TRAIL_STEPS = 24;
/** Pixels around what must be in view. */
const MAP_MARGIN = 28;
/** From this many agents on, the map starts zoomed out, and has a key to their roles in place of their names. */
const CROWD = 5;

class MapView {
  element = element("canvas", "map");
  #context = /** @type {CanvasRenderingContext2D} */ (this.element.getContext("2d"));
  #scene;
  #area;
  #tile;
  #closeUp;
  /** The view's middle on the map, its size in pixels, and the pixels in a unit of length. */
  #view = { middle: [0, 0], size: [0, 0], scale: 1 };

  /**
   * @param {Scene} scene
   * @param {Box} area
   * @param {Clip[]} clips All that it may show. Most share one scale, so that their speeds can be compared.
   */
  constructor(scene, area, clips) {
    this.#scene = scene;
    this.yDown = scene.yDown;
    this.#tile = tileSize(scene.landmarks, area);
    this.#area = /** @type {Box} */ (area.map((corner, side) => corner.map((at) => at + (side - 0.5) * this.#tile)));
    const reaches = clips.flatMap((clip) => markedTrack(clip) ?? []).map((track) => longerSide(track.range));
    const usualReach = reaches.sort((left, right) => left - right)[Math.floor(reaches.length / 2)];
    this.#closeUp = usualReach && scene.landmarks.length === 0 ? 1.3 * usualReach : Infinity;
    /** Whether it shows the whole area, and not the marked agent's surroundings. */
    this.showsAll = clips.some((clip) => clip.tracks.length >= CROWD);
    this.element.role = "img";
    this.element.ariaLabel = "A map of the agents";
  }

  /** Whether a close-up differs from the whole area. */
  get canZoom() {
    return this.#closeUp < longerSide(this.#area);
  }

  /**
   * @param {Clip} clip
   * @param {number} step
   * @param {[number, number]} span The steps in question.
   */
  draw(clip, step, span) {
    const marked = markedTrack(clip);
    this.#frame(marked && !this.showsAll ? this.#surroundings(clip, marked) : this.#area);
    this.#drawGround();
    for (const track of clip.tracks.filter((own) => own !== marked)) {
      const runs = clip.bands.find((band) => band.agent === track.agent)?.runs;
      const run = runs?.find(({ start, end }) => start <= step && step < end + 1);
      this.#drawAgent(track, step, run?.colour ?? roleColour(track), marked ? 4.5 : 8);
      if (clip.tracks.length < CROWD) this.#drawName(track, step, false);
    }
    if (marked && clip.tracks.length >= CROWD) this.#drawRoles();
    if (marked) this.#drawMarked(marked, step, span, clip.tracks.length >= CROWD ? roleColour(marked) : MARKED_COLOUR);
    else if (clip.marked !== null) this.#text("The agent has no position here", [this.#view.size[0] / 2, 16]);
  }

  /**
   * Where the marked agent goes, and its nearest teammate too unless that is far away.
   * @param {Clip} clip
   * @param {Track} marked
   * @returns {Box}
   */
  #surroundings(clip, marked) {
    const [[low, high], [otherLow, otherHigh]] = [marked.range, (clip.tracks[1] ?? marked).range];
    /** @type {Box} */
    const both = [
      [Math.min(low[0], otherLow[0]), Math.min(low[1], otherLow[1])],
      [Math.max(high[0], otherHigh[0]), Math.max(high[1], otherHigh[1])],
    ];
    return longerSide(both) < 2.5 * Math.max(longerSide(marked.range), this.#closeUp) ? both : marked.range;
  }

  /**
   * Fits the canvas to its place on the page, and the view to the canvas.
   * @param {Box} wanted What must be in view.
   */
  #frame([from, to]) {
    const size = [this.element.clientWidth, this.element.clientHeight];
    [this.element.width, this.element.height] = size.map((side) => Math.round(side * devicePixelRatio));
    this.#context.scale(devicePixelRatio, devicePixelRatio);

    const [low, high] = this.#area;
    const room = size.map((side) => Math.max(side - 2 * MAP_MARGIN, 1));
    const scaleFor = (/** @type {number[]} */ sides) => Math.min(room[0] / sides[0], room[1] / sides[1]);
    const whole = longerSide(this.#area) > 0 ? scaleFor([high[0] - low[0], high[1] - low[1]]) : 1;
    const scale = Math.max(whole, scaleFor([0, 1].map((axis) => Math.max(to[axis] - from[axis], this.#closeUp))));
    const middle = [0, 1].map((axis) => {
      const half = Math.min(room[axis] / scale, high[axis] - low[axis]) / 2;
      return clamp((from[axis] + to[axis]) / 2, low[axis] + half, high[axis] - half);
    });
    this.#view = { middle, size, scale };
  }

  /**
   * @param {number[]} point
   * @returns {Point}
   */
  #pixel([x, y]) {
    const { middle, size, scale } = this.#view;
    return [size[0] / 2 + (x - middle[0]) * scale, size[1] / 2 + (y - middle[1]) * (this.yDown ? scale : -scale)];
  }

  #drawGround() {
    const context = this.#context;
    const [[left, top], [right, bottom]] = this.#area.map((corner) => this.#pixel(corner));
    context.fillStyle = "#fff";
    context.fillRect(left, top, right - left, bottom - top);
    if (this.#scene.landmarks.length === 0) this.#drawGrid();
    const side = 0.94 * this.#tile * this.#view.scale;
    for (const { name, at } of this.#scene.landmarks) {
      const [x, y] = this.#pixel(at);
      context.fillStyle = name ? "#ecdfc2" : "#dcdee1";
      context.fillRect(x - side / 2, y - side / 2, side, side);
    }
    for (const { name, at } of this.#scene.landmarks) this.#text(name, this.#pixel(at));
  }

  #drawRoles() {
    const { roles } = this.#scene;
    if (roles.length < 2 || roles.length > ROLE_COLOURS.length) return;
    for (const [role, name] of roles.entries()) {
      this.#context.fillStyle = ROLE_COLOURS[role];
      this.#context.fillRect(8, 9 + 16 * role, 9, 9);
      this.#text(name, [22, 14 + 16 * role], "left");
    }
  }

  /** Lines at a round distance, which show the scale. */
  #drawGrid() {
    const { middle, size, scale } = this.#view;
    const power = 10 ** Math.floor(Math.log10(50 / scale));
    const spacing = power * ([1, 2, 5].find((factor) => factor * power * scale >= 50) ?? 10);
    const origin = this.#pixel(middle.map((at) => Math.round(at / spacing) * spacing));
    const pixels = spacing * scale;
    this.#context.fillStyle = "#0000000f";
    for (let x = origin[0] % pixels; x < size[0]; x += pixels) this.#context.fillRect(x, 0, 1, size[1]);
    for (let y = origin[1] % pixels; y < size[1]; y += pixels) this.#context.fillRect(0, y, size[0], 1);
    const square = `${Number(spacing.toPrecision(1))} ${this.#scene.lengthUnit}`.trim();
    this.#text(`grid spacing ${square} · y runs ${this.yDown ? "down" : "up"}`, [8, size[1] - 10], "left");
  }

  /**
   * @param {Track} track
   * @param {number} step
   * @param {[number, number]} span
   * @param {string} colour
   */
  #drawMarked(track, step, [start, end], colour) {
    for (let own = start; own < end; own++) this.#line(track, own, own + 1, "#f0c3a1", 1.5);
    this.#drawAgent(track, step, colour, track.points > 1 ? 4 : 6.5);
    const position = pointAt(track, step);
    if (position && start <= step && step < end + 1) {
      this.#circle(position, 12);
      this.#context.lineWidth = 2;
      this.#context.strokeStyle = MARKED_COLOUR;
      this.#context.stroke();
    }
    this.#drawName(track, step, true);
  }

  /**
   * @param {Track} track
   * @param {number} step
   * @param {string} colour
   * @param {number} radius
   */
  #drawAgent(track, step, colour, radius) {
    const context = this.#context;
    for (let own = Math.max(Math.floor(step) - TRAIL_STEPS, 0); own < step; own++) {
      context.globalAlpha = 0.8 * Math.max(1 - (step - own) / TRAIL_STEPS, 0);
      this.#line(track, own, Math.min(own + 1, step), colour, radius / 2.5);
    }
    const points = Array.from({ length: track.points }, (_, point) => pointAt(track, step, point));
    context.fillStyle = colour;
    context.globalAlpha = 0.22;
    context.beginPath();
    for (const corner of convexHull(points.filter((point) => point !== null))) context.lineTo(...this.#pixel(corner));
    context.fill();
    context.globalAlpha = 1;
    for (const [number, point] of points.entries()) {
      if (!point) continue;
      this.#circle(point, number === 0 ? radius : 2.5);
      context.fill();
    }
  }

  /**
   * @param {Track} track
   * @param {number} step
   * @param {boolean} isMarked
   */
  #drawName(track, step, isMarked) {
    // The agent in question must not vanish where the tracker lost it.
    let seenAt = step;
    while (isMarked && seenAt >= 1 && !pointAt(track, seenAt)) seenAt = Math.ceil(seenAt) - 1;
    const position = pointAt(track, seenAt);
    if (!position) return;
    const [x, y] = this.#pixel(position);
    const name = track.name.length > 20 ? `${track.name.slice(0, 19)}…` : track.name;
    const caption = seenAt < step ? "(lost)" : (track.captions.findLast(([from]) => from <= step)?.[1] ?? "");
    this.#text(name, [x, y - (isMarked ? 22 : 16)], "center", isMarked);
    this.#text(caption, [x, y + (isMarked ? 21 : 16)]);
  }

  /**
   * @param {Track} track
   * @param {number} fromStep
   * @param {number} toStep
   * @param {string} colour
   * @param {number} width
   */
  #line(track, fromStep, toStep, colour, width) {
    const [from, to] = [pointAt(track, fromStep), pointAt(track, toStep)];
    if (!from || !to) return;
    const context = this.#context;
    context.strokeStyle = colour;
    context.lineWidth = width;
    context.beginPath();
    context.moveTo(...this.#pixel(from));
    context.lineTo(...this.#pixel(to));
    context.stroke();
  }

  /**
   * @param {Point} point
   * @param {number} radius
   */
  #circle(point, radius) {
    this.#context.beginPath();
    this.#context.arc(...this.#pixel(point), radius, 0, 2 * Math.PI);
  }

  /**
   * @param {string} text
   * @param {Point} pixel
   * @param {CanvasTextAlign} align
   * @param {boolean} isBold
   */
  #text(text, pixel, align = "center", isBold = false) {
    const context = this.#context;
    context.font = isBold ? "600 13px system-ui, sans-serif" : "11px system-ui, sans-serif";
    context.textAlign = align;
    context.textBaseline = "middle";
    context.fillStyle = isBold ? INK : "#555";
    // A halo keeps it legible over a trail.
    Object.assign(context, { strokeStyle: "#ffffffb0", lineWidth: 3, lineJoin: "round" });
    context.strokeText(text, ...pixel);
    context.fillText(text, ...pixel);
  }
}

/**
 * @param {Track} track
 * @returns {string}
 */
function roleColour({ role }) {
  return ROLE_COLOURS[role % ROLE_COLOURS.length];
}

/**
 * @param {Box} box
 * @returns {number}
 */
function longerSide([low, high]) {
  return Math.max(high[0] - low[0], high[1] - low[1]);
}

/**
 * How wide a landmark is drawn. Plain ones are walls or roads, which should touch their neighbours.
 * @param {Scene["landmarks"]} landmarks
 * @param {Box} area
 * @returns {number}
 */
function tileSize(landmarks, area) {
  if (landmarks.length === 0) return 0;
  let size = longerSide(area) / (landmarks.some(({ name }) => !name) ? 2 : 8);
  for (const { at: one } of landmarks) {
    for (const { at: other } of landmarks) {
      size = Math.min(size, Math.max(Math.abs(one[0] - other[0]), Math.abs(one[1] - other[1])) || size);
    }
  }
  return size;
}

/**
 * The corners of the outline around some points, by Andrew's monotone chain.
 * @param {Point[]} points
 * @returns {Point[]}
 */
function convexHull(points) {
  /** @type {(from: Point, via: Point, to: Point) => boolean} */
  const turnsLeft = (from, via, to) => (via[0] - from[0]) * (to[1] - from[1]) > (via[1] - from[1]) * (to[0] - from[0]);
  const half = (/** @type {Point[]} */ ordered) => {
    /** @type {Point[]} */
    const chain = [];
    for (const point of ordered) {
      while (chain.length > 1 && !turnsLeft(chain[chain.length - 2], chain[chain.length - 1], point)) chain.pop();
      chain.push(point);
    }
    return chain.slice(0, -1);
  };
  const sorted = points.toSorted((left, right) => left[0] - right[0] || left[1] - right[1]);
  return [...half(sorted), ...half(sorted.toReversed())];
}
