// Making elements. Strings only ever become text nodes, so a user's names can never become markup.

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} className
 * @param {(Node | string)[]} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/**
 * @param {string} text
 * @param {() => void} action
 * @param {string} name What it is called, where the text is only a sign.
 * @returns {HTMLButtonElement}
 */
function button(text, action, name = "") {
  const made = element("button", "", text);
  if (name) made.title = made.ariaLabel = name;
  made.addEventListener("click", action);
  return made;
}

/**
 * A small square of a subtask's colour.
 * @param {string} colour
 * @returns {HTMLElement}
 */
function swatch(colour) {
  const made = element("i", "swatch");
  made.style.background = colour;
  return made;
}

/**
 * @param {string} id
 * @returns {HTMLElement}
 */
function byId(id) {
  const found = document.getElementById(id);
  if (!found) throw new Error(`the page has no element ${id}`);
  return found;
}

/**
 * What the Rust side wrote into the page.
 * @returns {unknown}
 */
function pageData() {
  return JSON.parse(byId("data").textContent);
}
