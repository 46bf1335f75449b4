// Fills each `.samples` that is in view with plots of its run's stored samples, and fetches more on zooming.
"use strict";

(() => {
  const CHECK_MS = 200;
  const REFRESH_MS = 5000;
  const TIMEOUT_MS = 15000;
  const loaded = new Map(); // for each holder: the address that it last asked for, and when

  function addressOf(holder) {
    const strips = holder.querySelector(".strips");
    let period = holder.querySelector('.windows [aria-pressed="true"]').value;
    if (strips.timeRange) {
      const [from, to] = strips.timeRange.map((at) => Math.max(at * strips.firstChild.dataset.unitS, 0));
      period = new URLSearchParams({ from, to });
    }
    return `samples?run=${holder.dataset.run}&${period}`;
  }

  function isDue(holder) {
    const { top, bottom } = holder.getBoundingClientRect();
    if (document.hidden || bottom < 0 || top > innerHeight) return false;
    const last = loaded.get(holder);
    return last?.address !== addressOf(holder) || performance.now() - last.at > REFRESH_MS;
  }

  // While the captions and legends are the same, the figures stay, so that they keep the reader's choices.
  function show(strips, fresh) {
    const old = strips.firstChild;
    const labels = (element) => [...element.querySelectorAll("figcaption, .legend")].map((each) => each.textContent);
    if (old && strips.timeRange) {
      strips.timeRange = strips.timeRange.map((at) => (at * old.dataset.unitS) / fresh.dataset.unitS);
    }
    if (old?.querySelector("figure") && String(labels(old)) === String(labels(fresh))) {
      const figures = fresh.querySelectorAll("figure");
      old.querySelectorAll("figure").forEach((figure, n) => {
        if (figure.dataset.plot === figures[n].dataset.plot) return;
        figure.dataset.plot = figures[n].dataset.plot;
        Plots.redraw(figure);
      });
      old.dataset.unitS = fresh.dataset.unitS;
      old.lastChild.replaceWith(fresh.lastChild);
    } else {
      Plots.remove(strips);
      strips.replaceChildren(fresh);
      Plots.add(strips);
    }
  }

  async function load(holder) {
    const address = addressOf(holder);
    const strips = holder.querySelector(".strips");
    try {
      const answer = await fetch(address, { signal: AbortSignal.timeout(TIMEOUT_MS) });
      if (!answer.ok) throw new Error(answer.statusText);
      const fresh = new DOMParser().parseFromString(await answer.text(), "text/html").body.firstChild;
      if (address === addressOf(holder)) show(strips, fresh); // or the reader has zoomed again meanwhile
      strips.classList.remove("failed");
    } catch {
      strips.classList.add("failed");
    }
    loaded.set(holder, { address, at: performance.now() });
  }

  // One request at a time, however many channels there are.
  async function keepLoaded() {
    for (const holder of loaded.keys()) {
      if (holder.isConnected) continue;
      Plots.remove(holder);
      loaded.delete(holder);
    }
    for (const holder of document.querySelectorAll(".samples")) if (isDue(holder)) await load(holder);
    setTimeout(keepLoaded, CHECK_MS);
  }

  document.addEventListener("click", (event) => {
    const chosen = event.target.closest(".windows button");
    if (!chosen) return;
    for (const button of chosen.parentElement.children) button.setAttribute("aria-pressed", button === chosen);
    const strips = chosen.closest(".samples").querySelector(".strips");
    strips.timeRange = null;
    Plots.remove(strips); // which also forgets any zoom of the y axes
    Plots.add(strips);
  });

  keepLoaded();
})();
