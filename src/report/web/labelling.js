// The labelling page: what it shows of the work, and what its keys and buttons do.

const NUMBER_KEYS = 9;

class LabellingPage {
  #data = /** @type {LabellingData} */ (pageData());
  #work = new Work(this.#data);
  #player = new Player(
    this.#data.scene,
    this.#data.stretches.map(({ clip }) => clip),
    this.#work.stretch.clip,
  );
  #search = /** @type {HTMLInputElement} */ (byId("search"));
  /** Which of the names that fit the search Enter would choose. */
  #highlighted = 0;

  /** @type {Record<string, () => void>} By the id of the button, where there is one. */
  #actions = {
    accept: () => this.#label(this.#work.guess),
    skip: () => this.#label(null),
    split: () => this.#split(),
    undo: () => this.#change(() => this.#work.undo()),
    previous: () => this.#change(() => this.#work.move(-1)),
    next: () => this.#change(() => this.#work.move(1)),
    save: () => this.#save(),
  };

  /** @type {Record<string, () => void>} No letter is among them, since a letter starts a search. */
  #keys = {
    // One Enter too many must not replace a person's label with a guess.
    Enter: () => this.#label(this.#work.part.label ?? this.#work.guess),
    ".": this.#actions.skip,
    "/": this.#actions.split,
    ArrowUp: this.#actions.previous,
    ArrowDown: this.#actions.next,
    " ": () => this.#player.toggle(),
    ArrowLeft: () => this.#player.pauseAt(this.#player.step - 1),
    ArrowRight: () => this.#player.pauseAt(this.#player.step + 1),
    "-": () => this.#player.changeSpeed(-1),
    "+": () => this.#player.changeSpeed(1),
    "=": () => this.#player.changeSpeed(1),
  };

  start() {
    byId("stage").append(this.#player.element);
    for (const [id, action] of Object.entries(this.#actions)) byId(id).addEventListener("click", action);
    document.addEventListener("keydown", (event) => this.#onKey(event));
    // A clicked button must not keep the focus, or the next Enter or Space would press it again.
    document.addEventListener("mousedown", (event) => {
      if (!(event.target instanceof Element && event.target.closest("button"))) return;
      event.preventDefault();
      if (document.activeElement instanceof HTMLElement) document.activeElement.blur();
    });
    this.#search.addEventListener("input", () => {
      this.#highlighted = 0;
      // Once the box is empty again, digits are keys again.
      if (this.#search.value === "") this.#search.blur();
      this.#showChoices();
    });
    // Another tab with this page would otherwise overwrite this one's work, or be overwritten.
    addEventListener("storage", ({ key }) => key === this.#work.storageKey && this.#change(() => this.#work.restore()));
    addEventListener("beforeunload", (event) => !this.#work.isStored && !this.#work.isSaved && event.preventDefault());
    this.#change(() => {});
  }

  /** @param {KeyboardEvent} event */
  #onKey(event) {
    const action = this.#actionOf(event);
    if (!action) return;
    event.preventDefault();
    // A key that is held down may step through a clip, but must not label stretches that nobody saw.
    if (!event.repeat || event.key.startsWith("Arrow")) action();
  }

  /**
   * @param {KeyboardEvent} event
   * @returns {(() => void) | undefined}
   */
  #actionOf({ key, target, ctrlKey, metaKey, altKey, shiftKey, isComposing }) {
    const isTyping = target instanceof HTMLInputElement;
    // Windows reports AltGr, which types letters, as Ctrl and Alt together.
    if ((ctrlKey && !altKey) || metaKey) {
      if (key.toLowerCase() === "s") return this.#actions.save;
      return key.toLowerCase() === "z" && !shiftKey && !isTyping ? this.#actions.undo : undefined;
    }
    if (target === this.#search) return isComposing ? undefined : this.#searchActionOf(key);
    if (isTyping || (target instanceof HTMLButtonElement && (key === "Enter" || key === " "))) return undefined;
    // The letter itself then lands in the search box.
    if (/^\p{L}$/u.test(key) || key === "Dead" || key === "Process") this.#search.focus();
    if (altKey) return undefined;
    const name = /^[1-9]$/.test(key) ? this.#work.menu[Number(key) - 1] : undefined;
    return name === undefined ? this.#keys[key] : () => this.#label(name);
  }

  /**
   * @param {string} key
   * @returns {(() => void) | undefined}
   */
  #searchActionOf(key) {
    const choices = this.#choices();
    const highlight = (/** @type {number} */ step) => {
      this.#highlighted = clamp(this.#highlighted + step, 0, choices.length - 1);
      this.#showChoices();
    };
    /** @type {Record<string, () => void>} */
    const actions = {
      Enter: () => (this.#query() ? this.#label(choices[this.#highlighted]) : this.#endSearch()),
      Escape: () => this.#endSearch(),
      ArrowDown: () => highlight(1),
      ArrowUp: () => highlight(-1),
    };
    return actions[key];
  }

  /** @returns {string} */
  #query() {
    return this.#search.value.normalize().trim().replace(/\s+/g, " ");
  }

  /**
   * What the search offers, with Enter's choice first: the very name, names that start with it, the search itself as a
   * new name, and names that only contain it. So `attack` can be added beside `counterattack`.
   * @returns {string[]}
   */
  #choices() {
    const [typed, menu] = [this.#query(), this.#work.menu];
    if (!typed) return menu;
    const wanted = typed.toLowerCase();
    const isSame = (/** @type {string} */ name) => [name, titleOf(name)].some((own) => own.toLowerCase() === wanted);
    const position = (/** @type {string} */ name) => titleOf(name).toLowerCase().indexOf(wanted);
    const same = menu.find(isSame) ?? this.#work.names.find(isSame);
    const starting = menu.filter((name) => position(name) === 0);
    const containing = menu.filter((name) => position(name) > 0);
    return [...new Set([...(same === undefined ? [...starting, typed] : [same, ...starting]), ...containing])];
  }

  #endSearch() {
    this.#search.value = "";
    this.#search.blur();
    this.#showChoices();
  }

  /** @param {string | null} name */
  #label(name) {
    if (name !== null && this.#data.unusableNames.includes(name)) {
      this.#say(`“${name}” means “no label” in a file of labels. Choose another name.`, true);
      return;
    }
    const number = this.#work.place.stretch + 1;
    this.#change(() => this.#work.label(name));
    byId("question").scrollIntoView({ block: "nearest" });
    this.#say(`Stretch ${number}: ${name === null ? "skipped" : titleOf(name)}.`);
  }

  #split() {
    const [step, { start, end }] = [this.#player.step, this.#work.part];
    if (step <= start || step > end) {
      this.#say("To split, first pause inside the stretch, where the second subtask starts.", true);
      return;
    }
    this.#change(() => this.#work.split(step));
    this.#say(`Split at ${this.#work.stretch.clip.times[step]}. Label the first part.`);
  }

  #save() {
    const link = element("a", "");
    link.href = URL.createObjectURL(new Blob([this.#work.save()], { type: "text/csv" }));
    link.download = this.#data.fileName;
    link.click();
    if (this.#work.labels.length === 0) this.#say("The file is empty, since nothing has a label yet.", true);
    this.#showProgress();
    byId("next-step").scrollIntoView({ block: "nearest" });
  }

  /**
   * Changes the work, and then shows and plays the part that is in turn.
   * @param {() => void} action
   */
  #change(action) {
    action();
    this.#say("");
    this.#endSearch();
    this.#showQuestion();
    this.#showProgress();
    this.#play();
  }

  /**
   * @param {string} message
   * @param {boolean} isProblem
   */
  #say(message, isProblem = false) {
    Object.assign(byId("message"), { textContent: message, className: isProblem ? "problem" : "" });
  }

  /**
   * @param {string} name
   * @returns {string}
   */
  #colourOf(name) {
    return this.#data.colours[this.#work.names.indexOf(name) % this.#data.colours.length];
  }

  #play() {
    const { stretch, part, parts, place } = this.#work;
    /** @type {(span: {start: number, end: number}, name: string) => Run} */
    const run = ({ start, end }, name) => ({ start, end, name: titleOf(name), colour: this.#colourOf(name) });
    const guesses = stretch.guesses.map((guess) => run(guess, guess.name));
    const labels = parts[place.stretch].flatMap((own) => (own.label === null ? [] : run(own, own.label)));
    this.#player.show(
      stretch.clip,
      [part.start, part.end],
      [
        { agent: null, name: "the model, at this step:", runs: guesses },
        { agent: null, name: "your label:", runs: labels },
      ],
    );
    this.#player.toggle(true);
  }

  #showQuestion() {
    const {
      stretch: { clip, agent },
      part,
      parts,
      place,
      guess,
    } = this.#work;
    const count = parts[place.stretch].length;
    const which = `Stretch ${place.stretch + 1} of ${parts.length}${count > 1 ? `, part ${place.part + 1} of ${count}` : ""}`;
    byId("agent").textContent = titleOf(agent, "agent");
    byId("where").textContent =
      `${which} · ${titleOf(clip.episode, "episode")}, ${clip.times[part.start]} to ${clip.times[part.end]}`;
    const sharesSteps = (/** @type {{start: number, end: number}} */ own) =>
      own.start <= part.end && own.end >= part.start;
    byId("mostly").hidden = this.#work.stretch.guesses.filter(sharesSteps).length === 1;
    byId("accept-key").hidden = part.label !== null;
    byId("guess").replaceChildren(swatch(this.#colourOf(guess)), titleOf(guess));
    byId("undo").toggleAttribute("disabled", !this.#work.canUndo);
    byId("numbered").hidden = !this.#work.names.every(isNumber);
  }

  #showChoices() {
    const { menu, part } = this.#work;
    const isSearching = this.#query() !== "";
    const choice = (/** @type {string} */ name, /** @type {number} */ row) => {
      const number = menu.indexOf(name);
      const made = button("", () => this.#label(name));
      const isHighlighted = isSearching && row === this.#highlighted;
      const key = isHighlighted ? "Enter" : !isSearching && number < NUMBER_KEYS ? String(number + 1) : "";
      const text = element("span", "", number < 0 ? `Add “${name}”` : titleOf(name));
      made.append(number < 0 ? "" : swatch(this.#colourOf(name)), text);
      if (key) made.append(Object.assign(element("kbd", "", key), { ariaHidden: "true" }));
      made.title = text.textContent;
      made.ariaPressed = String(name === part.label);
      made.classList.toggle("highlighted", isHighlighted);
      return made;
    };
    const choices = this.#choices();
    byId("choices").replaceChildren(...choices.map(choice));
    byId("choices").classList.toggle("many", choices.length > NUMBER_KEYS && !isSearching);
    byId("choices").querySelector(".highlighted")?.scrollIntoView({ block: "nearest" });
  }

  #showProgress() {
    const { parts, labels, isSaved, isStored } = this.#work;
    const left = parts.filter((own) => own.some(isOpen)).length;
    const skipped = parts.filter((own) => own.some((part) => part.isSkipped)).length;
    byId("left").textContent = `${left} of ${parts.length} left${skipped ? `, ${skipped} skipped` : ""}`;
    byId("unsaved").hidden = isSaved;
    byId("finished").hidden = left > 0 || isSaved;
    byId("unstored").hidden = isStored;
    byId("mixed").hidden = !(labels.some(isNumber) && !labels.every(isNumber));
    byId("next-step").hidden = !isSaved || labels.length === 0;
    byId("file-name").textContent = this.#data.fileName;
    byId("command").textContent = this.#data.nextCommand;
    byId("overview").replaceChildren(...parts.map((own, stretch) => this.#overviewButton(own, stretch)));
  }

  /**
   * @param {Part[]} parts
   * @param {number} stretch
   * @returns {HTMLElement}
   */
  #overviewButton(parts, stretch) {
    const states = parts.map(({ label, isSkipped }) =>
      label !== null ? titleOf(label) : isSkipped ? "skipped" : "open",
    );
    const goThere = () => this.#change(() => this.#work.goTo({ stretch, part: 0 }));
    const made = button("", goThere, `Stretch ${stretch + 1}: ${states.join(", ")}`);
    made.append(
      ...parts.map(({ label, isSkipped }) =>
        label !== null ? swatch(this.#colourOf(label)) : element("i", isSkipped ? "skipped" : ""),
      ),
    );
    made.tabIndex = -1;
    made.classList.toggle("current", stretch === this.#work.place.stretch);
    return made;
  }
}

/**
 * A name, with its kind before it where a bare number could be taken for a key or a time.
 * @param {string} name
 * @param {string} kind
 * @returns {string}
 */
function titleOf(name, kind = "subtask") {
  return isNumber(name) ? `${kind} ${name}` : name;
}

new LabellingPage().start();
