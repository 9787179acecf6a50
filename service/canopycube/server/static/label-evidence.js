// What is shown of a point: its images, its chart and links to sharper imagery. The next points are fetched ahead.

import { byId, drawing, element, figure, fill, get, legendEntry } from "./common.js";

const AHEAD = 3;
const KEPT = 20;
// In pixels of the cube. Each is odd, so that the point stays at the centre.
const ZOOMS = [35, 15, 105];
const LINKS = [
  ["g", "Google Earth", (lon, lat) => `https://earth.google.com/web/search/${lat},${lon}`],
  ["w", "Wayback", (lon, lat) => `https://livingatlas.arcgis.com/wayback/#mapCenter=${lon}%2C${lat}%2C17`],
  ["c", "Copernicus", (lon, lat) => `https://browser.dataspace.copernicus.eu/?zoom=16&lat=${lat}&lng=${lon}`],
];
const NO_GROUND = [["cloud", "#fff"], ["no image", "#8c8c8c"]];
const fetched = new Map();
let question;
let zoom = 0;

export function prepare(asked) {
  question = asked;
  document.body.style.setProperty("--side", question.chip_side);
  fill(byId("legend"), question.colours.map(legendEntry), NO_GROUND.map(legendEntry));
  showZoom();
}

function showZoom() {
  document.body.style.setProperty("--shown", ZOOMS[zoom]);
  byId("width").textContent = `${figure((ZOOMS[zoom] * question.resolution) / 1000)} km wide`;
}

/** A point's evidence, with its images decoded so that they show in one frame. A failure is not kept. */
export function evidenceOf(place) {
  const promise = fetched.get(place) ?? get(`points/${place}`).then(withImages);
  fetched.delete(place);
  fetched.set(place, promise);
  if (fetched.size > KEPT) fetched.delete(fetched.keys().next().value);
  promise.catch(() => fetched.get(place) === promise && fetched.delete(place));
  return promise;
}

async function withImages(found) {
  const image = (at) => element("img", { src: found.chips[at], alt: `The point in ${question.epochs[at].name}, in false colour` });
  const large = question.asked.map(image);
  const small = question.epochs.length > question.asked.length ? question.epochs.map((_, at) => image(at)) : [];
  // A browser may refuse to decode many images early, and still shows them.
  await Promise.allSettled([...large, ...small].map((made) => made.decode()));
  return { ...found, large, small };
}

/** One after another, so that the nearest comes first and saving a label never waits behind them all. */
export async function fetchAhead(places) {
  for (const place of places.slice(0, AHEAD)) await evidenceOf(place).catch(() => {});
}

const chip = (image) => element("div", { className: "chip" }, image);

function largeFigure(image, side) {
  const { name, start, end } = question.epochs[question.asked[side]];
  const role = question.asked.length > 1 ? ["Before: ", "After: "][side] : "";
  const days = element("span", { className: "quiet" }, ` ${start} to ${end}`);
  return element("figure", {}, element("figcaption", {}, element("strong", {}, role + name), days), chip(image));
}

function smallFigure(image, at) {
  const caption = element("figcaption", { className: "quiet" }, question.epochs[at].name);
  return element("figure", { className: question.asked.includes(at) ? "asked" : "" }, chip(image), caption);
}

function link([key, name, address], lon, lat) {
  const properties = { href: address(lon, lat), target: "_blank", rel: "noreferrer", ariaKeyShortcuts: key };
  return element("a", { className: "button", ...properties }, element("kbd", {}, key.toUpperCase()), ` ${name}`);
}

export function showEvidence({ lon, lat, large, small, chart }) {
  const degrees = [lon.toFixed(6), lat.toFixed(6)];
  fill(byId("asked"), large.map(largeFigure));
  fill(byId("epochs"), small.map(smallFigure));
  fill(byId("chart"), drawing(chart));
  fill(byId("links"), LINKS.map((entry) => link(entry, ...degrees)));
  byId("coordinates").textContent = degrees.toReversed().join(", ");
}

/** The last point's images must not stand under the next point's name. */
export function clearEvidence() {
  fill(byId("asked"), question.asked.map((_, side) => largeFigure(null, side)));
  for (const id of ["epochs", "chart", "links", "coordinates"]) fill(byId(id));
}

byId("zoom").onclick = () => {
  zoom = (zoom + 1) % ZOOMS.length;
  showZoom();
};
byId("marker").onclick = () => (byId("marker").ariaPressed = !document.body.classList.toggle("unmarked"));
