// Only enhancements: every page works without this script.
"use strict";

const REFRESH_MS = 5000;
const ENOUGH_ROWS = 50;
const words = document.body.dataset;

/** Fetches a page of the console. After a redirect, as to the sign-in, the browser goes there. */
async function load(url) {
  const response = await fetch(url, { signal: AbortSignal.timeout(30000) });
  if (response.redirected) location.assign(response.url);
  if (!response.ok || response.redirected) throw new Error(response.statusText);
  return new DOMParser().parseFromString(await response.text(), "text/html");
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

function isInUse(blocks) {
  const selection = getSelection();
  return blocks.contains(document.activeElement) || (!selection.isCollapsed && blocks.contains(selection.anchorNode));
}

function copyState(from, to, selector, property) {
  const old = [...from.querySelectorAll(selector)].map((element) => element[property]);
  return () => to.querySelectorAll(selector).forEach((element, at) => at in old && (element[property] = old[at]));
}

async function refresh() {
  const blocks = document.querySelector("[data-live]");
  try {
    const fresh = !document.hidden && (await load(location.href)).querySelector("[data-live]");
    if (fresh && !isInUse(blocks)) {
      const restore = [copyState(blocks, fresh, "details", "open"), copyState(blocks, fresh, ".scroll", "scrollLeft")];
      blocks.replaceWith(fresh);
      restore.forEach((step) => step());
      addCopyButtons(fresh);
    }
    delete blocks.dataset.stale;
  } catch {
    blocks.dataset.stale = words.offline;
  }
  setTimeout(refresh, REFRESH_MS);
}

/** A search does bounded work for each request, so a rare match may take several. */
async function searchOn(link) {
  const table = link.closest("section");
  const label = link.textContent;
  link.textContent = link.dataset.busy;
  const fresh = await load(link.href).then((page) => page.querySelector("section.table"), () => null);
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

addCopyButtons(document);
keepSearching();
if (document.querySelector("[data-live]")) setTimeout(refresh, REFRESH_MS);
document.querySelector("[data-goes-on]")?.submit();
document.querySelector("label:has(em) :is(input, select, textarea)")?.focus();
const here = document.querySelector("nav [aria-current]");
if (here) here.parentElement.scrollLeft = here.offsetLeft - here.parentElement.clientWidth / 3;
