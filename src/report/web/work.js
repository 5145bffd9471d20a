// The user's labels so far: changing them, undoing that, keeping them over a reload, and writing them as CSV.

/**
 * @typedef {object} LabellingData
 * @property {string} id The same for pages with the same stretches, which then share their work.
 * @property {Scene} scene
 * @property {Stretch[]} stretches
 * @property {string[][]} menus The subtasks that an agent may have, in the order of their keys.
 * @property {string[]} colours One for each name, in the order in which the menus first have them.
 * @property {string[]} unusableNames Those that a file of labels takes for no label.
 * @property {string} fileName
 * @property {string} nextCommand
 */

/**
 * @typedef {object} Stretch
 * @property {Clip} clip
 * @property {string} agent Its name in the recording.
 * @property {number} menu
 * @property {{start: number, end: number, name: string, probability: number}[]} guesses
 * @property {[number, number][]} spans Its parts, before the user has split any.
 */

/** @typedef {{start: number, end: number, label: string | null, isSkipped: boolean}} Part */
/** @typedef {{stretch: number, part: number}} Place */
/** @typedef {{place: Place, parts: Part[], names?: {menus: string[][], added: string[]}}} Snapshot */

/**
 * @typedef {object} WorkState
 * @property {Part[][]} parts By stretch.
 * @property {string[][]} menus
 * @property {string[]} added The names that the user gave.
 * @property {Place} place
 * @property {Snapshot[]} history What each change replaced.
 * @property {string} savedText The file as it was last saved.
 */

const CSV_HEADER = "episode,agent,start,end,subtask,probability,checked\n";

class Work {
  /** Whether the browser has the latest state, and would give it back after a reload. */
  isStored = true;
  #data;
  /** @type {WorkState} */
  #state;

  /** @param {LabellingData} data */
  constructor(data) {
    this.#data = data;
    this.#state = {
      parts: data.stretches.map(({ spans }) =>
        spans.map(([start, end]) => ({ start, end, label: null, isSkipped: false })),
      ),
      menus: structuredClone(data.menus),
      added: [],
      place: { stretch: 0, part: 0 },
      history: [],
      savedText: CSV_HEADER,
    };
    this.restore();
    this.#store();
  }

  get storageKey() {
    return `dtil-labels-${this.#data.id}`;
  }

  get place() {
    return this.#state.place;
  }

  /** Every stretch's parts. */
  get parts() {
    return this.#state.parts;
  }

  get stretch() {
    return this.#data.stretches[this.place.stretch];
  }

  get part() {
    return this.parts[this.place.stretch][this.place.part];
  }

  get menu() {
    return this.#state.menus[this.stretch.menu];
  }

  /** Every name, in an order that only grows. */
  get names() {
    return [...new Set([...this.#data.menus.flat(), ...this.#state.added])];
  }

  /** The label of each part that has one. */
  get labels() {
    return this.parts.flat().flatMap((part) => part.label ?? []);
  }

  /** The subtask that the model sees most of in this part. */
  get guess() {
    /** @type {Map<string, number>} */
    const totals = new Map();
    for (const { start, end, name, probability } of this.stretch.guesses) {
      const shared = Math.max(Math.min(end, this.part.end) + 1 - Math.max(start, this.part.start), 0);
      totals.set(name, (totals.get(name) ?? 0) + shared * probability);
    }
    return [...totals].reduce((best, other) => (other[1] > best[1] ? other : best))[0];
  }

  get canUndo() {
    return this.#state.history.length > 0;
  }

  get isSaved() {
    return this.#csv() === this.#state.savedText;
  }

  /**
   * Labels this part, or with null leaves it unlabelled, and goes on to the next.
   * @param {string | null} name
   */
  label(name) {
    const isNew = name !== null && !this.menu.includes(name);
    this.#remember(isNew);
    if (isNew) this.#addName(name);
    Object.assign(this.part, { label: name, isSkipped: name === null });

    const { stretch, part } = this.place;
    const [places, here] = this.#places();
    const inTurn = [...places.slice(here + 1), ...places.slice(0, here)];
    const nextOpen = inTurn.find((place) => isOpen(this.parts[place.stretch][place.part]));
    this.goTo(part + 1 < this.parts[stretch].length ? { stretch, part: part + 1 } : (nextOpen ?? this.place));
  }

  /** @param {number} step The first step of the second half. */
  split(step) {
    this.#remember(false);
    const halves = [
      { ...this.part, end: step - 1 },
      { ...this.part, start: step },
    ];
    this.parts[this.place.stretch].splice(this.place.part, 1, ...halves);
    this.#store();
  }

  undo() {
    const snapshot = this.#state.history.pop();
    if (!snapshot) return;
    this.parts[snapshot.place.stretch] = snapshot.parts;
    Object.assign(this.#state, snapshot.names);
    this.goTo(snapshot.place);
  }

  /** @param {1 | -1} direction */
  move(direction) {
    const [places, here] = this.#places();
    this.goTo(places[here + direction] ?? this.place);
  }

  /** @param {Place} place */
  goTo(place) {
    this.#state.place = place;
    this.#store();
  }

  /**
   * The labels as a file of intervals, which count as saved from now on.
   * @returns {string}
   */
  save() {
    this.#state.savedText = this.#csv();
    this.#store();
    return this.#state.savedText;
  }

  /** Takes up what the browser has kept. */
  restore() {
    try {
      this.#state = JSON.parse(localStorage.getItem(this.storageKey) ?? "null") ?? this.#state;
    } catch {
      this.isStored = false;
    }
  }

  #store() {
    try {
      localStorage.setItem(this.storageKey, JSON.stringify(this.#state));
      this.isStored = true;
    } catch {
      this.isStored = false;
    }
  }

  /** @param {boolean} withNames */
  #remember(withNames) {
    const { place, menus, added } = this.#state;
    const names = withNames ? { menus, added } : undefined;
    this.#state.history.push(structuredClone({ place, parts: this.parts[place.stretch], names }));
  }

  /**
   * Offers a name to every agent. It takes the key of a numbered subtask that no label uses, since keys are few.
   * @param {string} name
   */
  #addName(name) {
    const used = new Set(this.labels);
    this.#state.added.push(name);
    for (const menu of this.#state.menus.filter((own) => !own.includes(name))) {
      const spare = menu.findIndex((own) => isNumber(own) && !used.has(own));
      menu.push(...(spare < 0 || isNumber(name) ? [name] : menu.splice(spare, 1, name)));
    }
  }

  /** @returns {[Place[], number]} Every part's place in order, and where this part is among them. */
  #places() {
    const places = this.parts.flatMap((parts, stretch) => parts.map((_, part) => ({ stretch, part })));
    return [places, places.findIndex(({ stretch }) => stretch === this.place.stretch) + this.place.part];
  }

  /** @returns {string} */
  #csv() {
    let text = CSV_HEADER;
    for (const [number, { clip, agent }] of this.#data.stretches.entries()) {
      for (const { start, end, label } of this.parts[number]) {
        if (label === null) continue;
        const cells = [asText(clip.episode), asText(agent), clip.times[start], clip.times[end], asText(label)];
        text += `${cells.map(quoted).join(",")},1,true\n`;
      }
    }
    return text;
  }
}

/**
 * Whether a part still waits for a label or a skip.
 * @param {Part} part
 * @returns {boolean}
 */
function isOpen(part) {
  return part.label === null && !part.isSkipped;
}

/**
 * @param {string} name
 * @returns {boolean}
 */
function isNumber(name) {
  return /^\d+$/.test(name);
}

/**
 * Puts an apostrophe before a name that a spreadsheet would run as a formula, as `guard_cell` does in `text.rs`.
 * @param {string} name
 * @returns {string}
 */
function asText(name) {
  return /^[' ]*[=+\-@\t\r]/.test(name) && !/^[' ]*[+-]\d+$/.test(name) ? `'${name}` : name;
}

/**
 * @param {string} cell
 * @returns {string}
 */
function quoted(cell) {
  return /[",;\t\r\n]/.test(cell) ? `"${cell.replaceAll('"', '""')}"` : cell;
}
