"use strict";
document.body.classList.add("scripted");
const all = (selector, within = document) => [...within.querySelectorAll(selector)];
const search = document.getElementById("search");
const groups = all(".group").map((element) => ({
  element,
  urgent: element.open,
  tests: all(".test", element),
}));
const tests = groups.flatMap((group) => group.tests);
const verdicts = new Set();
const words = new Map();
// Unfolding thousands of tests at once would stall the page.
const MOST_AT_ONCE = 500;

// The body of a folded test waits as the text of a noscript, escaped like the rest of the page.
function fill(test) {
  const waiting = test.querySelector(":scope > noscript");
  if (waiting) waiting.outerHTML = waiting.textContent;
}

function unfold(test) {
  fill(test);
  test.open = true;
}

function matches(test, terms) {
  if (verdicts.size && !verdicts.has(test.classList[1])) return false;
  if (!words.has(test)) {
    words.set(test, `${test.firstElementChild.textContent} ${test.dataset.words}`.toLowerCase());
  }
  return terms.every((term) => words.get(test).includes(term));
}

function filter() {
  const terms = search.value.toLowerCase().split(/\s+/).filter(Boolean);
  const filtered = terms.length > 0 || verdicts.size > 0;
  let shown = 0;
  for (const group of groups) {
    const before = shown;
    for (const test of group.tests) {
      test.hidden = !matches(test, terms);
      shown += !test.hidden;
    }
    group.element.hidden = shown === before;
    group.element.open = group.urgent || (filtered && before < MOST_AT_ONCE);
  }
  for (const button of all("[data-verdict]")) {
    button.setAttribute("aria-pressed", verdicts.has(button.dataset.verdict));
  }
  document.getElementById("shown").textContent = filtered ? `${shown} of ${tests.length}` : "";
}

function searchFor(text) {
  search.value = text;
  verdicts.clear();
  filter();
}

function reveal(id) {
  const test = document.getElementById(id);
  if (!test?.matches(".test")) return;
  if (test.hidden) searchFor("");
  test.parentElement.open = true;
  unfold(test);
  test.scrollIntoView();
}

function revealAddressed() {
  try {
    reveal(decodeURIComponent(location.hash.slice(1)));
  } catch {
    reveal(location.hash.slice(1));
  }
}

document.addEventListener("toggle", ({ target }) => target.open && fill(target), true);
document.addEventListener("click", ({ target }) => {
  const { verdict, search: text } = target.closest("[data-verdict], [data-search]")?.dataset ?? {};
  if (verdict) {
    if (!verdicts.delete(verdict)) verdicts.add(verdict);
    filter();
  }
  if (text) searchFor(text);
  const link = target.closest("a[href^='#']");
  if (link) reveal(link.getAttribute("href").slice(1));
});
document.addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target === search) return;
  event.preventDefault();
  search.focus();
});
search.addEventListener("input", () => {
  filter();
  const section = document.getElementById("tests");
  if (section.getBoundingClientRect().top < 0) section.scrollIntoView();
});
document.getElementById("unfold").addEventListener("click", () => {
  for (const test of tests.filter((test) => !test.hidden).slice(0, MOST_AT_ONCE)) {
    test.parentElement.open = true;
    unfold(test);
  }
});
document.getElementById("fold").addEventListener("click", () => {
  for (const test of tests) test.open = false;
});
addEventListener("hashchange", revealAddressed);
revealAddressed();

// On paper: every test has its line, and those that need attention have their evidence.
let openedForPrint = [];
addEventListener("beforeprint", () => {
  const troubled = tests.filter((test) => !test.hidden && !test.matches(".pass, .skipped"));
  const wanted = [...all("details:not(.test)"), ...troubled.slice(0, MOST_AT_ONCE)];
  openedForPrint = wanted.filter((details) => !details.open);
  openedForPrint.forEach(unfold);
});
addEventListener("afterprint", () => openedForPrint.forEach((details) => (details.open = false)));
