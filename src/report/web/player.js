// Plays a clip in a loop: on a map, along a timeline, and in any video. Both pages use it.

const SPEEDS = [0.125, 0.25, 0.5, 1, 2, 4, 8];
/** Steps a second at speed 1: real time within these bounds, or the usual pace where nothing gives the rate. */
const PACE = { slowest: 4, usual: 12, fastest: 60 };

class Player {
  element = element("div", "player");
  isPlaying = true;
  #speed = 1;
  /** The step in view, and how far it has gone towards the next. */
  #position = 0;
  /** @type {[number, number]} The steps in question. */
  #span = [0, 0];
  /** @type {[number, number]} The same with their context. */
  #loop = [0, 0];
  #isInView = false;
  #clip;
  #map;
  #video;
  #timeline = new Timeline((step) => this.pauseAt(step));
  #playButton = button("Pause", () => this.toggle());
  #speedText = element("span", "speed", "1×");
  #timeText = element("span", "time");

  /**
   * @param {Scene} scene
   * @param {Clip[]} clips All that the page has of that scene.
   * @param {Clip} first
   * @param {{video: boolean}} options
   */
  constructor(scene, clips, first, options = { video: true }) {
    this.#clip = first;
    this.#map = scene.area && new MapView(scene, scene.area, clips);
    this.#video = new VideoView(scene, [...new Set(clips.map((clip) => clip.episode))]);
    this.#playButton.className = "play";
    const controls = element(
      "div",
      "controls",
      element(
        "span",
        "group",
        this.#stepButton("‹", -1, "Back one step"),
        this.#playButton,
        this.#stepButton("›", 1, "On one step"),
      ),
      element(
        "span",
        "group",
        button("−", () => this.changeSpeed(-1), "Slower"),
        this.#speedText,
        button("+", () => this.changeSpeed(1), "Faster"),
      ),
      this.#timeText,
      element("span", "group", ...this.#mapButtons(scene), options.video ? this.#video.button : ""),
    );
    const views = element("div", "views", this.#map?.element ?? "", this.#video.element);
    this.element.classList.toggle("has-map", this.#map !== null);
    this.element.append(views, this.#timeline.element, controls, this.#video.settings, this.#video.notice);
    this.show(first);
    this.#runWhileInView();
  }

  /** The step in view. */
  get step() {
    return Math.floor(this.#position);
  }

  /**
   * @param {Clip} clip
   * @param {[number, number]} span The steps in question, if they are only a part of the clip's.
   * @param {Band[]} bands
   */
  show(clip, span = [clip.start, clip.end], bands = clip.bands) {
    const last = clip.times.length - 1;
    const context = Math.max(clip.start, last - clip.end);
    [this.#clip, this.#span] = [clip, span];
    this.#loop = [Math.max(span[0] - context, 0), Math.min(span[1] + context, last)];
    this.#timeline.show(clip, span, bands);
    this.#seek(span[0]);
  }

  /** @param {boolean} isPlaying */
  toggle(isPlaying = !this.isPlaying) {
    this.isPlaying = isPlaying;
    this.#playButton.textContent = isPlaying ? "Pause" : "Play";
    if (!isPlaying) this.#seek(this.step);
  }

  /** @param {number} step */
  pauseAt(step) {
    this.toggle(false);
    this.#seek(clamp(step, 0, this.#clip.times.length - 1));
  }

  /** @param {1 | -1} direction */
  changeSpeed(direction) {
    this.#speed = SPEEDS[SPEEDS.indexOf(this.#speed) + direction] ?? this.#speed;
    this.#speedText.textContent = this.#speed < 1 ? `1/${1 / this.#speed}×` : `${this.#speed}×`;
  }

  /**
   * @param {string} sign
   * @param {number} steps
   * @param {string} name
   * @returns {HTMLElement}
   */
  #stepButton(sign, steps, name) {
    return button(sign, () => this.pauseAt(this.step + steps), name);
  }

  /**
   * @param {Scene} scene
   * @returns {HTMLElement[]}
   */
  #mapButtons(scene) {
    const map = this.#map;
    if (!map || scene.landmarks.length > 0) return [];
    const zoomText = () => (map.showsAll ? "Zoom in" : "Zoom out");
    const zoom = button(zoomText(), () => {
      map.showsAll = !map.showsAll;
      zoom.textContent = zoomText();
    });
    zoom.hidden = !map.canZoom;
    return [zoom, button("Flip y", () => (map.yDown = !map.yDown))];
  }

  /** @param {number} position */
  #seek(position) {
    this.#position = position;
    this.#video.jump();
    this.#draw();
  }

  /** A report has many players, and only those on the screen should cost anything. */
  #runWhileInView() {
    let [request, before] = [0, 0];
    const frame = (/** @type {number} */ now) => {
      // A tab in the background gets no frames, and should go on from where it was.
      this.#advance(clamp((now - before) / 1000, 0, 0.1));
      this.#draw();
      before = now;
      request = requestAnimationFrame(frame);
    };
    const observer = new IntersectionObserver((changes) => {
      this.#isInView = changes[changes.length - 1].isIntersecting;
      cancelAnimationFrame(request);
      if (this.#isInView) request = requestAnimationFrame(frame);
      else this.#video.pause();
    });
    observer.observe(this.element);
  }

  /** @param {number} seconds */
  #advance(seconds) {
    const [clip, steps] = [this.#clip, this.#clip.times.length];
    const gap = (clockAt(clip, steps) - clockAt(clip, 0)) / steps;
    const realPace = this.#video.rate && clamp(this.#video.rate / gap, PACE.slowest, PACE.fastest);
    const pace = this.isPlaying ? this.#speed * (realPace || PACE.usual) : 0;
    const videoTime = this.#video.follow(clip, this.#position, pace * gap);
    this.#position = videoTime === null ? this.#position + seconds * pace : Math.max(stepAt(clip, videoTime), 0);
    if (this.isPlaying && this.#position >= this.#loop[1] + 1) this.#seek(this.#loop[0]);
  }

  #draw() {
    const [clip, step, [start, end]] = [this.#clip, this.step, this.#span];
    const side = step < start ? " (before)" : step > end ? " (after)" : "";
    this.#timeText.textContent = `at ${clip.times[step]}${side}`;
    this.#timeline.moveCursor(step);
    if (!this.#isInView) return;
    const marked = markedTrack(clip);
    this.#map?.draw(clip, this.#position, this.#span);
    this.#video.mark(marked ? pointAt(marked, this.#position) : null);
  }
}
