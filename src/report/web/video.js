// The user's own video of an episode. It is read from their disk through a blob, and is sent nowhere.

/**
 * @typedef {object} VideoFile
 * @property {string} name
 * @property {string} url
 * @property {number} start The clip's clock at the video's first frame.
 * @property {number | null} rate How much that clock counts in a second of video.
 * @property {boolean} isRateGuessed
 * @property {boolean | null} marksAgent Whether the positions are its pixels. It is null until its size is known.
 */

/** @type {Map<string, VideoFile>} By episode. All players on a page share them. */
const videoFiles = new Map();

/** Browsers play no slower and no faster than this. Beyond it, the video is moved frame by frame. */
const PLAYBACK_RATES = [1 / 16, 16];
/** Seconds added to a frame's time, so that rounding cannot show the frame before. */
const SEEK_NUDGE = 0.002;

class VideoView {
  #video = element("video", "");
  #ring = element("i", "ring");
  #problem = element("p", "problem");
  #name = element("span", "file");
  #start = this.#field((file, value) => (file.start = value));
  #rate = this.#field((file, value) => value > 0 && Object.assign(file, { rate: value, isRateGuessed: false }));
  #guessed = element("span", "problem", "(guessed from its length)");
  #marks = element("input", "");
  #picker = element("input", "");
  /** @type {VideoFile | undefined} */
  #file;
  #episode = "";
  #scene;
  /** Whether it must seek before it can lead again. */
  #isAdrift = true;

  element = element("div", "video", this.#video, this.#ring, this.#problem);
  settings = element("div", "video-settings");
  notice = element("p", "problem");
  button = button("Video…", () => this.#picker.click());

  /**
   * @param {Scene} scene
   * @param {string[]} episodes Those that a file may be named after.
   */
  constructor(scene, episodes) {
    this.#scene = scene;
    Object.assign(this.#video, { muted: true, playsInline: true });
    Object.assign(this.#picker, { type: "file", accept: "video/*,.mkv", multiple: true, hidden: true });
    this.#picker.addEventListener("change", () => this.#takeFiles(episodes));
    this.button.title = "Play this episode's video, from your disk. Several files go to the episodes that they name.";
    this.#marks.type = "checkbox";
    this.#marks.addEventListener("change", () => {
      if (!this.#file) return;
      this.#file.marksAgent = this.#marks.checked;
      keepSettings(this.#episode, this.#file);
      this.#marks.blur();
    });
    this.settings.append(
      this.#picker,
      this.#name,
      element("label", "", `starts at ${scene.countsSeconds ? "second" : "frame"} `, this.#start),
      scene.countsSeconds ? "" : element("label", "", "frames a second ", this.#rate, " ", this.#guessed),
      scene.area ? element("label", "", this.#marks, " mark the agent in the video") : "",
    );
    this.element.hidden = this.settings.hidden = true;
  }

  /** How much the clips' clock counts in a second, if anything says so. */
  get rate() {
    return this.#scene.countsSeconds ? 1 : (this.#file?.rate ?? this.#scene.rate);
  }

  /** Says that the player has jumped. */
  jump() {
    this.#isAdrift = true;
  }

  pause() {
    this.#video.pause();
    this.#isAdrift = true;
  }

  /**
   * Keeps the video and the tracks together. A playing video keeps its own time, so this returns that time for the
   * tracks to follow. Otherwise it moves the video to the step, and returns null.
   * @param {Clip} clip
   * @param {number} step
   * @param {number} pace How much the clip's clock should count in a second. It is 0 in a pause.
   * @returns {number | null}
   */
  follow(clip, step, pace) {
    this.#open(clip);
    const [video, file, rate] = [this.#video, this.#file, this.rate];
    if (!file || !rate || !video.duration) return null;
    const secondsAt = (/** @type {number} */ own) => (clockAt(clip, own) - file.start) / rate + SEEK_NUDGE;
    const seconds = secondsAt(step);
    const isInside = seconds >= 0 && seconds < video.duration;
    if (!video.error) this.#problem.textContent = isInside ? "" : "This step lies outside the video.";
    if (isInside && pace / rate >= PLAYBACK_RATES[0] && pace / rate <= PLAYBACK_RATES[1] && !video.error) {
      if (this.#isAdrift) video.currentTime = seconds;
      this.#isAdrift = false;
      video.playbackRate = pace / rate;
      // A pause may interrupt it, and the next frame then asks again.
      if (video.paused && !video.ended) video.play().catch(() => {});
      return file.start + video.currentTime * rate;
    }
    this.pause();
    const still = secondsAt(Math.floor(step));
    if (isInside && !video.seeking && Math.abs(video.currentTime - still) > SEEK_NUDGE / 2) video.currentTime = still;
    return null;
  }

  /** @param {Point | null} position That of the agent in question. */
  mark(position) {
    const { videoWidth, videoHeight, clientWidth, clientHeight } = this.#video;
    this.#ring.hidden = !position || !this.#file?.marksAgent || !videoWidth;
    if (!position || this.#ring.hidden) return;
    const scale = Math.min(clientWidth / videoWidth, clientHeight / videoHeight);
    this.#ring.style.left = `${clientWidth / 2 + (position[0] - videoWidth / 2) * scale}px`;
    this.#ring.style.top = `${clientHeight / 2 + (position[1] - videoHeight / 2) * scale}px`;
  }

  /**
   * Changes to the video of the clip's episode, or to none.
   * @param {Clip} clip
   */
  #open(clip) {
    this.#episode = clip.episode;
    const file = videoFiles.get(clip.episode);
    if (file === this.#file) return;
    this.#file = file;
    this.pause();
    this.element.hidden = this.settings.hidden = !file;
    if (!file) return;
    this.#problem.textContent = "";
    this.#name.textContent = file.name;
    const refuse = () =>
      (this.#problem.textContent = `This browser cannot play ${file.name}. Convert it to MP4 or WebM.`);
    this.#video.onerror = refuse;
    this.#video.onloadedmetadata = () => (this.#video.videoWidth ? this.#settle(file, clip) : refuse());
    this.#video.src = file.url;
  }

  /**
   * Fills in what the user has not said about a video, now that its length and size are known.
   * @param {VideoFile} file
   * @param {Clip} clip
   */
  #settle(file, clip) {
    const { duration, videoWidth, videoHeight } = this.#video;
    if (file.rate === null) {
      file.rate = likelyRate((clip.episodeEnd + 1) / duration);
      file.isRateGuessed = true;
    }
    const [low, high] = this.#scene.area ?? [
      [0, 0],
      [0, 0],
    ];
    const fits = (/** @type {number} */ side, /** @type {number} */ axis) =>
      low[axis] > -0.1 * side && high[axis] < 1.1 * side && high[axis] - low[axis] > 0.2 * side;
    file.marksAgent ??= [videoWidth, videoHeight].every(fits) && !this.#scene.lengthUnit;
    this.#showSettings(file);
  }

  /** @param {VideoFile} file */
  #showSettings(file) {
    this.#start.value = String(file.start);
    this.#rate.value = String(file.rate);
    this.#guessed.hidden = !file.isRateGuessed;
    this.#marks.checked = file.marksAgent === true;
  }

  /**
   * A box for one number of the video's settings.
   * @param {(file: VideoFile, value: number) => unknown} change
   * @returns {HTMLInputElement}
   */
  #field(change) {
    const input = Object.assign(element("input", ""), { type: "number", step: "any" });
    input.addEventListener("keydown", ({ key }) => (key === "Enter" || key === "Escape") && input.blur());
    input.addEventListener("change", () => {
      if (!this.#file) return;
      if (Number.isFinite(input.valueAsNumber)) change(this.#file, input.valueAsNumber);
      keepSettings(this.#episode, this.#file);
      this.#showSettings(this.#file);
      this.jump();
    });
    return input;
  }

  /**
   * One file is for the episode in view. Several are for the episodes that they are named after.
   * @param {string[]} episodes
   */
  #takeFiles(episodes) {
    const files = [...(this.#picker.files ?? [])];
    const toldRate = [...videoFiles.values()].findLast((file) => !file.isRateGuessed)?.rate;
    const rate = this.#scene.countsSeconds ? 1 : (toldRate ?? this.#scene.rate);
    const unmatched = [];
    for (const file of files) {
      const episode = files.length === 1 ? this.#episode : episodeOf(file.name, episodes);
      if (episode === undefined) {
        unmatched.push(file.name);
        continue;
      }
      const url = URL.createObjectURL(file);
      const defaults = { name: file.name, url, start: 0, rate, isRateGuessed: false, marksAgent: null };
      videoFiles.set(episode, { ...defaults, ...keptSettings(episode, file.name) });
    }
    this.notice.textContent = unmatched.length
      ? `No episode on this page is named like ${unmatched.join(", ")}. Pick such a file alone, while its episode plays.`
      : "";
    this.#picker.value = "";
  }
}

/**
 * Has the browser remember what the user said about a video, for when they pick it again.
 * @param {string} episode
 * @param {VideoFile} file
 */
function keepSettings(episode, { name, start, rate, isRateGuessed, marksAgent }) {
  try {
    localStorage.setItem(`dtil-video-${episode}-${name}`, JSON.stringify({ start, rate, isRateGuessed, marksAgent }));
  } catch {
    // The labelling page already says that this browser keeps nothing.
  }
}

/**
 * @param {string} episode
 * @param {string} name
 * @returns {Partial<VideoFile>}
 */
function keptSettings(episode, name) {
  try {
    return JSON.parse(localStorage.getItem(`dtil-video-${episode}-${name}`) ?? "{}");
  } catch {
    return {};
  }
}

/**
 * A video's length may be off by a frame or two, so a rate near one that cameras use is taken to be that one.
 * @param {number} measured
 * @returns {number}
 */
function likelyRate(measured) {
  // A recording that was never finished has no length.
  if (!(measured > 0)) return 30;
  const error = (/** @type {number} */ rate) => Math.abs(rate / measured - 1);
  const nearest = [Math.round(measured), 23.976, 29.97, 59.94].reduce((best, rate) =>
    error(rate) < error(best) ? rate : best,
  );
  return error(nearest) < 0.01 ? nearest : Number(measured.toPrecision(5));
}

/**
 * The only episode whose name is that of a file, starts with it, or stands in it.
 * @param {string} fileName
 * @param {string[]} episodes
 * @returns {string | undefined}
 */
function episodeOf(fileName, episodes) {
  // Whole words and whole numbers, so that day1 is not found in day12.
  const words = (/** @type {string} */ name) => ` ${(name.toLowerCase().match(/\p{L}+|\d+/gu) ?? [name]).join(" ")} `;
  const stem = words(fileName.replace(/\.[^.]*$/, ""));
  const same = episodes.filter((episode) => words(episode) === stem);
  const alike = episodes.filter((episode) => stem.includes(words(episode)) || words(episode).startsWith(stem));
  return [same, alike].find((found) => found.length === 1)?.[0];
}
