// What the Rust side writes into a page, and how to read it. A page joins these files into one script.

/** @typedef {[number, number]} Point */
/** @typedef {[Point, Point]} Box The lowest corner, and the highest. */

/**
 * What all clips of one set of recordings share.
 * @typedef {object} Scene
 * @property {Box | null} area Where the agents go. It is null if they have no position.
 * @property {{name: string, at: Point}[]} landmarks
 * @property {string[]} roles Their names.
 * @property {string} lengthUnit
 * @property {boolean} yDown
 * @property {boolean} countsSeconds Whether the clips' clocks do. Otherwise they count frames.
 * @property {number | null} rate Frames a second, if that is known.
 */

/**
 * A few steps of one episode. Steps are numbered from the clip's first.
 * @typedef {object} Clip
 * @property {string} episode
 * @property {string[]} times Each step's time, as the recording wrote it.
 * @property {number[]} clock The same as a number, from the start of the episode's video.
 * @property {number} episodeEnd The clock at the episode's last step.
 * @property {number} start The first step in question. Those before it are context.
 * @property {number} end The last step in question.
 * @property {number | null} marked The agent in question, or null for the whole team.
 * @property {Track[]} tracks The marked agent's, and then the others, the nearest first.
 * @property {Plot[]} plots
 * @property {Band[]} bands
 */

/**
 * @typedef {object} Track
 * @property {number} agent
 * @property {string} name
 * @property {number} role
 * @property {number} stride It has a sample at every so many steps.
 * @property {number} points How many a sample has: the position, and then any body points.
 * @property {Box} range
 * @property {string} packed The x and the y of each point of each sample.
 * @property {[number, string][]} captions What stands beside its name, from each of these steps on.
 */

/** @typedef {{name: string, range: [number, number], packed: string}} Plot One value at each step. */
/** @typedef {{start: number, end: number, name: string, colour: string}} Run Steps with one subtask. */
/** @typedef {{agent: number | null, name: string, runs: Run[]}} Band */

const DIGITS = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
const MISSING = DIGITS.length ** 2 - 1;

/**
 * One of the values that `packing.rs` wrote, or NaN if it is missing.
 * @param {string} packed
 * @param {number} index
 * @param {number} low
 * @param {number} high
 * @returns {number}
 */
function unpack(packed, index, low, high) {
  if (2 * index >= packed.length) return NaN;
  const level = DIGITS.indexOf(packed[2 * index]) * DIGITS.length + DIGITS.indexOf(packed[2 * index + 1]);
  return level === MISSING ? NaN : low + ((high - low) * level) / (MISSING - 1);
}

/**
 * Where one of a track's points is, at a step or between two.
 * @param {Track} track
 * @param {number} step
 * @param {number} point
 * @returns {Point | null}
 */
function pointAt(track, step, point = 0) {
  const sample = Math.floor(step / track.stride);
  const progress = step / track.stride - sample;
  const [x, y] = [0, 1].map((axis) => {
    const [before, after] = [sample, sample + 1].map((own) =>
      unpack(track.packed, 2 * (own * track.points + point) + axis, track.range[0][axis], track.range[1][axis]),
    );
    return Number.isNaN(after) ? before : before + progress * (after - before);
  });
  return Number.isNaN(x + y) ? null : [x, y];
}

/**
 * @param {Clip} clip
 * @returns {Track | undefined}
 */
function markedTrack(clip) {
  return clip.tracks.find((track) => track.agent === clip.marked);
}

/**
 * The clock at a step, or between two.
 * @param {Clip} clip
 * @param {number} step
 * @returns {number}
 */
function clockAt({ clock }, step) {
  const before = clamp(Math.floor(step), 0, Math.max(clock.length - 2, 0));
  return clock[before] + (step - before) * clockGap(clock, before);
}

/**
 * The inverse of `clockAt`.
 * @param {Clip} clip
 * @param {number} time
 * @returns {number}
 */
function stepAt({ clock }, time) {
  const last = clock.findLastIndex((own) => own <= time);
  const before = clamp(last, 0, Math.max(clock.length - 2, 0));
  return before + (time - clock[before]) / clockGap(clock, before);
}

/**
 * @param {number[]} clock
 * @param {number} step
 * @returns {number}
 */
function clockGap(clock, step) {
  return clock[step + 1] - clock[step] || 1;
}

/**
 * @param {number} value
 * @param {number} low
 * @param {number} high
 * @returns {number}
 */
function clamp(value, low, high) {
  return Math.max(low, Math.min(value, high));
}
