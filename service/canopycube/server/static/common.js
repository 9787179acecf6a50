// Requests and elements. Text reaches the page only as text nodes, so a name is never read as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.flat().filter((child) => child || child === 0));
  return made;
}

export const quiet = (text) => element("p", { className: "quiet" }, text);
export const warning = (text) => element("p", { className: "warning" }, text);
export const problem = (error) => element("p", { className: "problem", role: "alert" }, error.message);

/** An SVG that the service drew, which holds no text of a user's. */
export const drawing = (svg) => new DOMParser().parseFromString(svg, "image/svg+xml").documentElement;

export function legendEntry([label, colour]) {
  const swatch = element("i");
  swatch.style.background = colour;
  return element("li", {}, swatch, label);
}

export function table(header, rows) {
  const line = (tag, cells) => element("tr", {}, cells.map((cell) => element(tag, {}, cell ?? "–")));
  const lines = [header && line("th", header), ...rows.map((row) => line("td", row))];
  return element("div", { className: "scrolls" }, element("table", {}, lines));
}

/** Fill a select with [value, label] pairs, and choose `wanted` if it is among them, or else `fallback`. */
export function offer(select, choices, wanted, fallback) {
  select.replaceChildren(...choices.map(([value, label]) => new Option(label, value)));
  select.value = choices.some(([value]) => value === wanted) ? wanted : fallback;
}

/** A small figure keeps its digits, so that a small loss never reads as none. */
export function figure(value) {
  if (value == null) return null;
  const digits = Math.abs(value) < 1 ? { maximumSignificantDigits: 2 } : { maximumFractionDigits: value < 100 ? 1 : 0 };
  return value.toLocaleString("en", digits);
}

export const moment = (text) => new Date(text).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "short" });

/** What `GET /about` says, filled in before any view opens. */
export const about = {};

/** A path as it would be typed in a job: from the first root. */
export function shortPath(path) {
  const root = `${about.roots?.[0]}/`;
  return path.startsWith(root) ? path.slice(root.length) : path;
}

export const words = (name) => name.replace("non_", "non-").replaceAll("_", " ");

/** A full address, without any password that the page was opened with: fetch refuses those. */
export const address = (path) => location.origin + location.pathname + path;

/** What a page says when its server is gone. */
export const silence = { message: "The service does not answer. Accepted jobs are kept, and resume when it is back." };

export async function request(path, options = {}) {
  const response = await fetch(address(path), options).catch(() => {
    throw new Error(silence.message);
  });
  if (response.ok) return response;
  const answer = await response.json().catch(() => ({}));
  const message = answer.detail ?? `The service answered HTTP ${response.status}. Its log has the cause.`;
  throw Object.assign(new Error(message), { status: response.status });
}

export const get = async (path) => (await request(path)).json();

export async function post(path, body, extraHeaders = {}) {
  const isFile = body instanceof Blob;
  const headers = { "content-type": isFile ? "application/octet-stream" : "application/json", ...extraHeaders };
  return (await request(path, { method: "POST", headers, body: isFile ? body : JSON.stringify(body) })).json();
}

const latest = new WeakMap();

/** Show `nodes` in `place`, and drop any answer that is still on its way there. */
export function fill(place, ...nodes) {
  latest.set(place, nodes);
  place.replaceChildren(...nodes.flat().filter(Boolean));
}

/** Show what `make` returns, or why it failed. A slow answer never replaces that to a later question. */
export async function fillLater(place, waiting, make) {
  fill(place, quiet(waiting));
  const turn = latest.get(place);
  const nodes = await make().catch(problem);
  if (latest.get(place) === turn) fill(place, nodes);
}
