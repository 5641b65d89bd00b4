// Keeps the parts of a page marked data-live up to date. Every page works without it.
"use strict";

const POLL_MS = 1500;
let seen = null;

async function fetched(address) {
  const answer = await fetch(address);
  if (!answer.ok) throw new Error(answer.statusText);
  return answer.text();
}

// On a phone each row of a table is a block, whose cells carry their columns' headings.
function labelCells(root) {
  for (const table of root.querySelectorAll(".scroll table")) {
    const headings = [...(table.tHead?.rows[0].cells ?? [])].map((cell) => (cell.querySelector(".unseen") ? "" : cell.textContent));
    table.classList.add("stacked");
    for (const row of table.querySelectorAll("tbody tr, tfoot tr")) {
      let column = 0;
      for (const cell of row.cells) {
        if (column > 0 && headings[column] && cell.colSpan === 1) cell.dataset.label = headings[column];
        column += cell.colSpan;
      }
    }
  }
}

async function refresh() {
  const version = await fetched("/changes");
  if (version === seen && !document.querySelector("[data-busy]")) return;
  const page = new DOMParser().parseFromString(await fetched(location.href), "text/html");
  labelCells(page);
  for (const part of document.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(part.id);
    if (!fresh) continue;
    part.querySelectorAll("details").forEach((old, at) => fresh.querySelectorAll("details")[at]?.toggleAttribute("open", old.open));
    if (fresh.innerHTML === part.innerHTML) continue;
    const focused = part.contains(document.activeElement) && document.activeElement.getAttribute("href");
    part.replaceWith(fresh);
    [...fresh.querySelectorAll("a")].find((link) => link.getAttribute("href") === focused)?.focus();
  }
  seen = version;
}

async function poll() {
  if (!document.hidden) {
    document.getElementById("offline").hidden = await refresh().then(() => true, () => false);
  }
  setTimeout(poll, POLL_MS);
}

labelCells(document);
if (document.querySelector("[data-live]")) setTimeout(poll, POLL_MS);

document.addEventListener("keydown", (event) => {
  if (event.key === "/" && !event.target.closest("input, select, textarea")) {
    event.preventDefault();
    document.getElementById("premise").focus();
  }
});

// A browser may show a broken connection, not the server's refusal, if it is cut off while it sends.
document.addEventListener("change", ({ target }) => {
  if (!target.dataset.most) return;
  const over = target.files[0]?.size > target.dataset.most;
  target.setCustomValidity(over ? `The limit is ${target.dataset.most / 2 ** 20} MiB. Use the command line for this file.` : "");
  target.reportValidity();
});

// What was typed goes into this page's address, so that it is still there after Back, or after signing in again.
document.addEventListener("submit", ({ target }) => {
  if (!("keep" in target.dataset)) return;
  const address = new URL(target.dataset.keep || location.pathname.replace(/\/preview$/, ""), location.href);
  for (const [name, value] of new FormData(target)) {
    if (value && name !== "csrf" && name !== "nonce") address.searchParams.set(name, value);
  }
  address.searchParams.set("typed", "1");
  history.replaceState(null, "", address);
});
