// The list of a version's alerts, newest first, each with its images from before and after.

import { byId, drawing, element, figure, fill, fillLater, get, problem, quiet, warning } from "./common.js";
import { map } from "./map.js";

const PAGE = 10;
const COLOURS = { provisional: "#e69f00", confirmed: "#a3261b", withdrawn: "#8c8c8c" };
const NEWS = { new: "New", confirmed: "Now confirmed", grown: "Grown", revised: "Revised", withdrawn: "Withdrawn" };
const [section, place, since] = [byId("alerts"), byId("alert-list"), byId("cube").elements.since];
const outlines = L.layerGroup().addTo(map);
let cubePath = null;

/** `path(rest, query)` gives an address under the version on the map. Without it there are no alerts to show. */
export function showAlerts(path) {
  cubePath = path;
  section.hidden = !path;
  outlines.clearLayers();
  if (!path || !section.open) return fill(place);
  const asked = since.value.trim() ? { since: since.value.trim() } : {};
  const ask = (rest, query) => get(path(rest, { ...asked, ...query }));
  return fillLater(place, "Looking for alerts…", async () => {
    const found = await ask("alerts", { limit: PAGE });
    return [summary(found), ...found.warnings.map(warning), ...pages(found, ask)];
  });
}

function summary({ count, since, unseen_after: after, zones: [whole] }) {
  const alerts = `${count ? figure(count) : "No"} alert${count === 1 ? "" : "s"} since ${since}.`;
  const unseen = `${figure(whole.unseen_ha)} ha (${figure(whole.unseen_percent)} %)`;
  const gap = ` ${unseen} ${after ? `were not seen after ${after}` : "were never seen"}, and may hold others.`;
  return element("p", {}, element("strong", {}, alerts), whole.unseen_ha > 0 && gap);
}

function pages(first, ask) {
  const list = element("ul", { className: "cards" });
  const more = element("button", { type: "button" }, "Older alerts");
  const add = ({ alerts }) => {
    list.append(...alerts.map((alert) => card(alert, ask)));
    more.hidden = list.children.length >= first.count;
  };
  more.onclick = async () => {
    more.disabled = true;
    await ask("alerts", { offset: list.children.length, limit: PAGE }).then(add, (error) => more.after(problem(error)));
    more.disabled = false;
  };
  add(first);
  return [list, more];
}

function card(alert, ask) {
  const images = element("div");
  fillLater(images, "Drawing…", async () => pictures(await ask(`alerts/${alert.id}`)));
  const size = element("span", {}, `${figure(alert.area_ha)} ha, first seen ${alert.first_seen}`);
  const facts = [
    NEWS[alert.news] + (alert.news === "grown" ? ` by ${figure(alert.new_ha)} ha` : ""),
    alert.last_forest && `forest on ${alert.last_forest}`,
    alert.views && `open in ${alert.views} view${alert.views === 1 ? "" : "s"}`,
  ];
  const point = `${alert.lat.toFixed(5)}, ${alert.lon.toFixed(5)}`;
  return element(
    "li",
    {},
    element("div", { className: "title" }, size, element("span", { className: `state ${alert.status}` }, alert.status)),
    quiet(facts.filter(Boolean).join(" · ")),
    images,
    element(
      "div",
      { className: "actions" },
      element("button", { type: "button", onclick: () => goTo(alert) }, "Show on the map"),
      element("a", { className: "button", href: `geo:${alert.lat},${alert.lon}`, title: `Navigate to ${alert.id}` }, point),
    ),
  );
}

function pictures({ before, after, chart }) {
  const picture = (chip, side) =>
    element(
      "figure",
      {},
      chip && element("img", { src: chip.image, alt: `The patch ${side.toLowerCase()}, in false colour` }),
      element("figcaption", { className: "quiet" }, chip ? `${side}, ${chip.day}` : `${side}: no image`),
    );
  return [
    element("div", { className: "row" }, picture(before, "Before"), picture(after, "After")),
    element("details", {}, element("summary", {}, "Its views"), drawing(chart)),
  ];
}

function goTo({ geometry, status }) {
  const outline = L.geoJSON(geometry, { color: COLOURS[status], weight: 3, fill: false, interactive: false });
  const halo = L.geoJSON(geometry, { color: "#fff", weight: 7, fill: false, interactive: false });
  outlines.clearLayers().addLayer(halo).addLayer(outline);
  map.fitBounds(outline.getBounds().pad(0.5), { maxZoom: 15, animate: false });
}

section.ontoggle = since.onchange = () => showAlerts(cubePath);
