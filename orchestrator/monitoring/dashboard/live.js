// Keeps the page's parts up to date, and says so when it cannot.
// Ages come from the server or from a stopwatch, never from this device's calendar clock.
"use strict";

const PATIENCE_MS = 4000;
const silence = document.getElementById("silence");
const shown = new Map();
let heard = performance.now();

async function refresh(address, parts) {
  const answer = await fetch(address, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!answer.ok) throw new Error(answer.statusText);
  const fresh = new DOMParser().parseFromString(await answer.text(), "text/html");
  const count = (page) => page.querySelectorAll("[data-part]").length;
  if (address === location.href && count(fresh) !== count(document)) location.reload(); // the rig has changed
  for (const part of fresh.querySelectorAll(parts)) {
    const name = part.dataset.part;
    if (shown.get(name) === part.innerHTML) continue;
    shown.set(name, part.innerHTML);
    document.querySelector(`[data-part="${name}"]`)?.replaceChildren(...part.childNodes);
  }
}

async function follow(address, parts, everyMs, report) {
  for (;;) {
    report(await refresh(address, parts).then(() => true, () => false));
    await new Promise((resume) => setTimeout(resume, everyMs));
  }
}

function warn(words) {
  silence.textContent = words;
  silence.hidden = !words;
  document.body.classList.toggle("silent", Boolean(words));
}

follow(location.href, "[data-part]:not(.history)", 1500, (answered) => {
  if (answered) heard = performance.now();
  const seconds = Math.round((performance.now() - heard) / 1000);
  const age = seconds < 120 ? `${seconds} s` : `${Math.floor(seconds / 60)} min`;
  warn(answered ? "" : `${silence.dataset.server} is not answering. All of this is at least ${age} old.`);
});
if (document.querySelector(".history")) {
  follow("history", "[data-part]", 5000, (answered) => document.body.classList.toggle("no-history", !answered));
}

// A sleeping phone stops its timers and its stopwatch, so the page counts as old until the next answer.
document.addEventListener("visibilitychange", () => {
  if (document.hidden) warn("This may be out of date. Asking again…");
});
