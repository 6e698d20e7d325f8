// Only enhancements: every page works without this script.
"use strict";

const REFRESH_MS = 5000;
const ENOUGH_ROWS = 50;
const words = document.body.dataset;
/** How long a form that was sent stays locked. The user may have stopped the request. */
const LOCKED_MS = 15000;
const staleNotice = document.querySelector("#stale");
let unlockTimer = null;

/** Fetches a page of the console. The message of an error is a key of the stale notice's texts. */
async function load(url) {
  const response = await fetch(url, { signal: AbortSignal.timeout(30000) });
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  // A proxy's own error page says nothing about the object.
  if (!page.querySelector("#blocks")) throw new Error("offline");
  if (response.redirected) throw new Error("signedOut");
  if (!response.ok) throw new Error({ 403: "forbidden", 404: "gone" }[response.status] ?? "offline");
  return page;
}

function addCopyButtons(root) {
  for (const text of root.querySelectorAll("pre")) {
    const button = Object.assign(document.createElement("button"), { className: "button", textContent: words.copy });
    button.addEventListener("click", async () => {
      getSelection().selectAllChildren(text);
      // The Clipboard API needs HTTPS.
      await (navigator.clipboard?.writeText(text.textContent) ?? document.execCommand("copy"));
      button.textContent = words.copied;
    });
    const box = Object.assign(document.createElement("div"), { className: "copyable" });
    text.replaceWith(box);
    box.append(text, button);
  }
}

/** The HTML in which the broker sent each part of a live page. */
const sources = new WeakMap();

function partsOf(page) {
  return [...page.querySelectorAll("main > :not(#blocks), #blocks > *")];
}

function noteSources(page) {
  for (const part of partsOf(page)) sources.set(part, part.outerHTML);
}

/** The controls of `parts`, each under a key that its successor in a fresh page has too. */
function controlsOf(parts) {
  const controls = new Map();
  const counts = new Map();
  for (const control of parts.flatMap((part) => [...part.querySelectorAll("a, button, input, select, textarea, details, summary, .scroll")])) {
    const meaning = control.getAttribute("href") ?? control.form?.getAttribute("action");
    const name = [control.tagName, meaning, control.name, control.getAttribute("value")].join(" ");
    counts.set(name, (counts.get(name) ?? 0) + 1);
    controls.set(`${name} ${counts.get(name)}`, control);
  }
  return controls;
}

/** Returns a function that gives a control's successor the state which the user has made. */
function stateOf(control) {
  const { open, checked, value, scrollLeft } = control;
  const hasFocus = control === document.activeElement;
  return (successor) => {
    if (control.matches("details")) successor.open = open;
    if (control.matches("input:not([type=hidden]), select, textarea")) Object.assign(successor, { checked, value });
    if (scrollLeft) successor.scrollLeft = scrollLeft;
    if (hasFocus) successor.focus({ preventScroll: true });
  };
}

/** Replaces only the parts that have changed, so that typing in another part is not disturbed. */
function update(page) {
  noteSources(page);
  const outdated = partsOf(document);
  const wanted = partsOf(page).map((part) => {
    const at = outdated.findIndex((old) => sources.get(old) === sources.get(part));
    return at < 0 ? part : outdated.splice(at, 1)[0];
  });
  const selection = getSelection();
  if (!selection.isCollapsed && outdated.some((part) => selection.containsNode(part, true))) throw new Error("selected");

  const states = [...controlsOf(outdated)].map(([key, control]) => [key, stateOf(control)]);
  const fresh = wanted.filter((part) => part.ownerDocument === page);
  const blocks = document.querySelector("#blocks");
  outdated.forEach((part) => part.remove());
  const isBlock = (part) => part.parentElement.id === "blocks";
  place(wanted.filter((part) => !isBlock(part)), blocks.parentElement, blocks);
  place(wanted.filter(isBlock), blocks, null);
  fresh.forEach(addCopyButtons);
  const successors = controlsOf(fresh);
  for (const [key, restore] of states) if (successors.has(key)) restore(successors.get(key));
}

/** Puts `parts` before `end`. It moves none that is in its place, because that takes the focus away. */
function place(parts, parent, end) {
  for (const part of parts.toReversed()) {
    if (part.parentElement !== parent || part.nextElementSibling !== end) parent.insertBefore(part, end);
    end = part;
  }
}

async function refresh() {
  if (!document.hidden) {
    const fault = await load(location.href).then(update).catch((error) => (error.message in staleNotice.dataset ? error.message : "offline"));
    staleNotice.textContent = staleNotice.dataset[fault] ?? "";
    staleNotice.hidden = !fault;
    if (fault !== "offline") document.body.classList.toggle("gone", fault === "gone" || fault === "forbidden");
  }
  setTimeout(refresh, REFRESH_MS);
}

/** A search does bounded work for each request, so a rare match may take several. */
async function searchOn(link) {
  const table = link.closest("section");
  const label = link.textContent;
  link.textContent = link.dataset.busy;
  const fresh = await load(link.href).then(
    (page) => page.querySelector("section.table"),
    (error) => void (error.message === "signedOut" && location.assign(link.href)),
  );
  link.textContent = label;
  if (!fresh) return;
  const rows = table.querySelector("tbody");
  const next = fresh.querySelector(".more");
  if (rows) {
    rows.append(...fresh.querySelectorAll("tbody tr"));
    link.replaceWith(next ?? "");
  } else {
    table.replaceWith(fresh);
    addCopyButtons(fresh);
  }
  keepSearching();
}

function keepSearching() {
  const link = document.querySelector(".more");
  if (link && document.querySelectorAll("tbody tr").length < ENOUGH_ROWS) searchOn(link);
}

document.addEventListener("click", (event) => {
  if (!event.target.matches(".more")) return;
  event.preventDefault();
  if (event.target.textContent !== event.target.dataset.busy) searchOn(event.target);
});

function unlock() {
  clearTimeout(unlockTimer);
  unlockTimer = null;
  document.querySelector("form[aria-busy]")?.removeAttribute("aria-busy");
}

// On a slow link the page stays after a click, and a second click would send the form again.
document.addEventListener("submit", (event) => {
  if (event.target.getAttribute("method") !== "post") return;
  if (unlockTimer) return event.preventDefault();
  event.target.setAttribute("aria-busy", "true");
  unlockTimer = setTimeout(unlock, LOCKED_MS);
});
addEventListener("pageshow", (event) => event.persisted && unlock());

if (words.url) history.replaceState(null, "", words.url);
if (staleNotice) noteSources(document);
addCopyButtons(document);
keepSearching();
if (staleNotice) setTimeout(refresh, REFRESH_MS);
document.querySelector("[data-goes-on]")?.requestSubmit();
document.querySelector("label:has(em) :is(input, select, textarea)")?.focus();
const here = document.querySelector("nav [aria-current]");
if (here) here.parentElement.scrollLeft = here.offsetLeft - here.parentElement.clientWidth / 3;
