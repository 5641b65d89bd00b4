// Keeps the parts of a page marked data-live up to date. Every page works without it.
"use strict";

const POLL_MS = 1500;
let seen = null;

async function fetched(address) {
  const answer = await fetch(address);
  if (!answer.ok) throw new Error(answer.statusText);
  return answer.text();
}

async function refresh() {
  const version = await fetched("/changes");
  if (version === seen && !document.querySelector("[data-busy]")) return;
  const page = new DOMParser().parseFromString(await fetched(location.href), "text/html");
  for (const part of document.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(part.id);
    if (!fresh || fresh.innerHTML === part.innerHTML) continue;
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
