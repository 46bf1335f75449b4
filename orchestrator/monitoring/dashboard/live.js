// Keeps the page's parts up to date, and says so when it cannot.
// Ages come from the server or from a stopwatch, never from this device's calendar clock.
"use strict";

const PATIENCE_MS = 4000;
const silence = document.getElementById("silence");
const shown = new Map();
let heard = performance.now();

async function refresh(path) {
  const abandon = new AbortController();
  setTimeout(() => abandon.abort(), PATIENCE_MS);
  const answer = await fetch(path, { signal: abandon.signal });
  if (!answer.ok) throw new Error(answer.statusText);
  const fresh = new DOMParser().parseFromString(await answer.text(), "text/html");
  const sections = (page) => page.querySelectorAll("section").length;
  if (path === "." && sections(fresh) !== sections(document)) location.reload(); // the rig has changed
  for (const part of fresh.querySelectorAll(path === "." ? "[data-part]:not(.history)" : "[data-part]")) {
    const name = part.dataset.part;
    if (shown.get(name) === part.innerHTML) continue;
    shown.set(name, part.innerHTML);
    document.querySelector(`[data-part="${name}"]`)?.replaceChildren(...part.childNodes);
  }
}

function follow(path, everyMs, tell) {
  refresh(path)
    .then(() => tell(true), () => tell(false))
    .then(() => setTimeout(() => follow(path, everyMs, tell), everyMs));
}

function doubt(words) {
  silence.textContent = words;
  silence.hidden = !words;
  document.body.classList.toggle("silent", Boolean(words));
}

follow(".", 1500, (answered) => {
  if (answered) heard = performance.now();
  const seconds = Math.round((performance.now() - heard) / 1000);
  const age = seconds < 120 ? `${seconds} s` : `${Math.floor(seconds / 60)} min`;
  doubt(answered ? "" : `The daemon is not answering. All of this is at least ${age} old.`);
});
follow("history", 5000, (answered) => document.body.classList.toggle("no-history", !answered));

// A sleeping phone stops its timers and its stopwatch, so what it wakes up to is old until shown otherwise.
document.addEventListener("visibilitychange", () => {
  if (document.hidden) doubt("This may be out of date. Asking the daemon…");
});
