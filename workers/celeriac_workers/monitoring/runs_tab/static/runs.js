// Keeps a page of the Runs tab up to date, and sends its forms.
// The server draws and escapes every region. Nothing here builds markup from data.
(() => {
  "use strict";

  const MOST_TURNS = 1000;
  const HEADERS = {"X-Requested-With": "fetch"};
  const page = document.getElementById("runs");
  const notice = document.getElementById("notice");
  const state = JSON.parse(page.dataset.state);
  const all = (selector) => [...page.querySelectorAll(selector)];
  const region = (name) => page.querySelector(`[data-region="${name}"]`);

  // Each element as the server drew it. One that is drawn the same again stays, with what was typed into it.
  const sources = new WeakMap();
  const remember = (elements) => elements.forEach((each) => sources.set(each, each.outerHTML));

  function parse(html) {
    const template = document.createElement("template");
    template.innerHTML = html;
    const elements = [...template.content.children];
    remember(elements);
    return elements;
  }

  function replaceChanged(parent, elements) {
    const old = new Map([...parent.children].map((each) => [sources.get(each), each]));
    const wanted = elements.map((each) => old.get(sources.get(each)) || each);
    [...parent.children].filter((each) => !wanted.includes(each)).forEach((each) => each.remove());
    wanted.forEach((each, at) => {
      if (parent.children[at] !== each) parent.insertBefore(each, parent.children[at] || null);
    });
  }

  // A region that only grows gets its last element again. `data-keeps` says which of the two copies holds.
  function extend(parent, elements) {
    const wasAtEnd = parent.scrollHeight - parent.scrollTop - parent.clientHeight < 8;
    for (const each of elements) {
      const old = parent.querySelector(`[data-key="${each.dataset.key}"]`);
      if (!old) parent.append(each);
      else if (parent.dataset.keeps === "last" && sources.get(old) !== sources.get(each)) old.replaceWith(each);
    }
    if (wasAtEnd) parent.scrollTop = parent.scrollHeight;
  }

  function placeBars() {
    const bars = all(".runs-track i");
    const endOf = (bar) => Number(bar.dataset.end) || Math.max(state.now, bar.dataset.start);
    const begin = bars.reduce((least, bar) => Math.min(least, bar.dataset.start), Infinity);
    const total = bars.reduce((most, bar) => Math.max(most, endOf(bar) - begin), 0.001);
    for (const bar of bars) {
      bar.style.left = `${(100 * (bar.dataset.start - begin)) / total}%`;
      bar.style.width = `${(100 * (endOf(bar) - bar.dataset.start)) / total}%`;
    }
  }

  function scaleSizes() {
    const turns = all(".runs-sizes > div");
    if (!turns.length) return;
    const names = ["size", "trigger", "before"];
    const most = Math.max(1, ...turns.flatMap((turn) => names.map((name) => turn.dataset[name])));
    for (const turn of turns) {
      for (const name of names) turn.style.setProperty(`--${name}`, `${(100 * turn.dataset[name]) / most}%`);
    }
    document.getElementById("sizes-legend").textContent = turns.at(-1).title;
  }

  function lay() {
    for (const time of all("time:not([datetime])")) {
      time.dateTime = time.textContent;
      time.textContent = new Date(time.dateTime).toLocaleString([], {dateStyle: "medium", timeStyle: "medium"});
    }
    placeBars();
    scaleSizes();
  }

  let noticeTimer;
  function tell(text, isError, seconds) {
    clearTimeout(noticeTimer);
    notice.textContent = text;
    notice.className = `alert alert-${isError ? "danger" : "success"}`;
    notice.hidden = !text;
    if (seconds) noticeTimer = setTimeout(() => (notice.hidden = true), seconds * 1000);
  }

  async function ask(address, options) {
    // `fetch` refuses an address with a password in it, which a relative one takes from the page's.
    const url = new URL(address, location.origin);
    const response = await fetch(url, {headers: HEADERS, ...options}).catch(() => null);
    if (!response) throw new Error("Flower does not answer.");
    const reply = await response.json().catch(() => ({}));
    if (!response.ok) throw new Error(reply.error || `Flower answered with status ${response.status}.`);
    return reply;
  }

  async function update() {
    const query = new URLSearchParams(location.search);
    query.set("live", "1");
    for (const name of ["since", "seen"]) query.set(name, state[name] || "");
    const reply = await ask(`${location.pathname}?${query}`);
    if (reply.state.gap) all("[data-keeps]").forEach((each) => each.replaceChildren());
    for (const [name, html] of Object.entries(reply.regions)) {
      (region(name).dataset.keeps ? extend : replaceChanged)(region(name), parse(html));
    }
    for (const each of all("[data-keeps]")) {
      while (each.children.length > MOST_TURNS) each.firstElementChild.remove();
    }
    const earlier = document.getElementById("earlier-turns");
    if (earlier && (reply.state.gap || region("timeline").children.length === MOST_TURNS)) {
      earlier.search = `?before=${region("timeline").firstElementChild.dataset.key}`;
      earlier.hidden = false;
    }
    Object.assign(state, reply.state);
    lay();
  }

  // One update at a time, so that an old reply never lands on a newer one.
  let updating = Promise.resolve();
  let isFailing = false;
  function refresh() {
    updating = updating.then(update).then(
      () => {
        if (isFailing) tell("");
        isFailing = false;
      },
      (error) => {
        isFailing = true;
        tell(`This page is out of date. ${error.message}`, true);
      },
    );
    return updating;
  }

  async function follow() {
    while (state.seconds) {
      await new Promise((resolve) => setTimeout(resolve, state.seconds * 1000));
      if (!document.hidden) await refresh();
    }
  }

  page.addEventListener("submit", async (event) => {
    const form = event.target;
    if (form.method !== "post") return;
    event.preventDefault();
    if (form.dataset.confirm && !confirm(form.dataset.confirm)) return;
    const button = form.querySelector("button");
    button.disabled = true;
    try {
      const body = new URLSearchParams(new FormData(form));
      tell((await ask(form.getAttribute("action"), {method: "POST", body})).notice, false, 4);
      form.reset();
    } catch (error) {
      tell(error.message, true, 15);
    }
    await refresh();
    button.disabled = false;
  });

  remember(all("[data-region] > *"));
  lay();
  region("timeline")?.scrollTo(0, region("timeline").scrollHeight);
  follow();
})();
