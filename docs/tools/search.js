// Lists the passages that hold every word of the query. search.py writes PASSAGES.
"use strict";

const MOST_SHOWN = 50;
const query = (new URLSearchParams(location.search).get("q") ?? "").trim().replace(/\s+/g, " ");
const phrase = query.toLowerCase();
const words = phrase.match(/[\p{L}\p{N}_]+/gu) ?? [];

// A definition comes first, then the whole phrase in a heading or in the text, and then its words apart.
function rank({ place, text, defines }) {
  const heading = place.toLowerCase();
  const body = text.toLowerCase();
  const hasEveryWord = words.every((word) => body.includes(word) || heading.includes(word));
  if (!words.length || !hasEveryWord) return 0;
  if (defines.some((term) => term.toLowerCase() === phrase)) return 8;
  return 1 + 2 * body.includes(phrase) + 3 * heading.includes(phrase);
}

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function item({ url, place, text }) {
  const link = element("a", place);
  link.href = url;
  const parts = text.split(new RegExp(`(${words.join("|")})`, "iu"));
  const marked = parts.map((part, at) => (at % 2 ? element("mark", part) : part));
  return element("li", link, element("p", ...marked));
}

// Each address is listed once, with its best passage.
const best = new Map();
for (const passage of PASSAGES.filter(rank).sort((one, other) => rank(other) - rank(one))) {
  if (!best.has(passage.url)) best.set(passage.url, passage);
}
const cut = best.size > MOST_SHOWN ? ` The first ${MOST_SHOWN} are shown.` : "";
document.getElementById("search-count").textContent = `Places that match "${query}": ${best.size}.${cut}`;
document.getElementById("search-results").append(...[...best.values()].slice(0, MOST_SHOWN).map(item));
for (const box of document.querySelectorAll('input[name="q"]')) box.value = query;
