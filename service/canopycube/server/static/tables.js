// A pixel's history and an area's hectares, as tables.

import { element, figure, quiet, table, warning, words } from "./common.js";

const LEADING = { date: "seen on", forest_likelihood: "forest likelihood", change: "change" };
const COVER = ["forest", "non_forest", "water", "unobserved"];
const CHANGE = ["loss", "gain", "unobserved"];
const KINDS = ["undisturbed_forest", "regrowth_forest"];
const LOSS_KINDS = ["undisturbed_loss", "regrowth_loss", "provisional_loss"];

const shown = (value) => (typeof value === "string" ? words(value) : value);

/** The pixel's first loss, and its latest if that is another. */
function losses({ loss_after, loss_by, alert_last_forest, alert_first_seen, alert_status }) {
  const status = alert_first_seen ? ` (${alert_status})` : "";
  const first = loss_by && `Lost between ${loss_after} and ${loss_by}`;
  if (!alert_first_seen || alert_first_seen === loss_by) return first ? [first + status] : [];
  return [first, `Lost ${first ? "again " : ""}between ${alert_last_forest} and ${alert_first_seen}${status}`].filter(Boolean);
}

export function pixelTables(lon, lat, rows, chart) {
  const names = Object.keys(rows[0]).filter((name) => name !== "epoch");
  const known = names.filter((name) => name in LEADING);
  const leading = known.length ? known : names.slice(0, 3);
  const everything = names.toSorted().map((name) => [words(name), ...rows.map((row) => shown(row[name]))]);
  return [
    ...losses(rows[0]).map((text) => element("p", {}, element("strong", {}, text))),
    chart,
    table(
      ["epoch", ...leading.map((name) => LEADING[name] ?? words(name))],
      rows.map((row) => [row.epoch, ...leading.map((name) => shown(row[name]))]),
    ),
    element(
      "details",
      {},
      element("summary", {}, `All values at lon ${lon.toFixed(4)}, lat ${lat.toFixed(4)}`),
      table(["", ...rows.map((row) => row.epoch)], everything),
    ),
  ];
}

/** `rows` are [name, hectares by class]. A cube without the usual classes shows those that it has. */
function classTable(axis, rows, usual, suffix) {
  if (!rows.length) return null;
  const present = Object.keys(rows[0][1]).filter((key) => key.endsWith(suffix) && key !== axis);
  const keys = usual.map((name) => name + suffix).filter((key) => present.includes(key));
  const columns = keys.length ? keys : present;
  const header = columns.map((key) => words(key.slice(0, key.length - suffix.length)));
  return table([axis, ...header], rows.map(([name, areas]) => [name, ...columns.map((key) => figure(areas[key]))]));
}

export function cubeTables({ epochs = [], periods = [] }) {
  return [quiet("The whole cube"), ...bothTables(epochs, periods, "")];
}

export function areaTables(zone) {
  if (zone.status === "outside") return warning("The drawn area lies outside what this cube maps.");
  const named = (axis) => (zone[`${axis}s`] ?? []).map((row) => [row[axis], row]);
  return [
    quiet(`The drawn area: ${figure(zone.area_ha)} ha`),
    zone.status !== "inside" && warning(`The area is ${zone.status}. Only what the cube maps is counted.`),
    ...bothTables(named("epoch"), named("period"), "_ha"),
    "regrowth_loss_ha" in zone && classTable("period", named("period"), LOSS_KINDS, "_ha"),
    "regrowth_forest_ha" in zone && classTable("epoch", named("epoch"), KINDS, "_ha"),
  ];
}

const bothTables = (epochs, periods, suffix) => [
  classTable("period", periods, CHANGE, suffix),
  classTable("epoch", epochs, COVER, suffix),
];
