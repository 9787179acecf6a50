// The form that checks a file of plots. The address holds the upload and its job, so a reload carries on.

import { about, address, byId, element, figure, fill, fillLater, get, offer, post, quiet, shortPath, table, warning } from "./common.js";
import { frame, map } from "./map.js";

const form = byId("plots");
const fields = form.elements;
const answer = byId("plots-answer");
const LISTED = 100;
const POLL_MS = 1500;
const URGENCY = ["loss", "undetermined", "not checked"];
const COLOURS = { loss: "#ff7b39", undetermined: "#f0c419", "not checked": "#b9c3be", "no loss seen": "#5fd39b" };
const markers = L.featureGroup();
const renderer = L.canvas();
let templates = [];
let visit = 0;

export async function open(choices) {
  const [files, cubes] = await Promise.all([get("job-files"), get("cubes")]);
  templates = files;
  const sources = [
    ...(about.catalogues.includes("planetary-computer") ? [["default", "Landsat from Planetary Computer"]] : []),
    ...files.map(({ file, job }, index) => [`job:${index}`, `The sources of ${job.name} (${shortPath(file)})`]),
    ...cubes.map((cube) => [`cube:${cube.id}`, `The finished cube ${cube.name} (${shortPath(cube.location)})`]),
  ];
  offer(fields.source, sources, fields.source.value, sources[0]?.[0]);
  for (const name of ["since", "tolerance", "id_field"]) fields[name].value = choices.get(name) ?? fields[name].value;
  fill(answer);
  if (choices.get("plots")) fillLater(answer, "Checking the plots…", () => outcome(choices));
}

export function close() {
  visit += 1;
  markers.clearLayers().remove();
  renderer.remove();
}

/** The cube and version that a job made, once it has ended; nothing if the user has left meanwhile. */
async function mapped(job) {
  const mine = visit;
  while (mine === visit) {
    const status = await get(`jobs/${encodeURIComponent(job)}`);
    if (status.state === "succeeded") return { cube: status.cube, version: status.version };
    if (status.finished_at) throw new Error(`The job that maps the plots ${status.state}. ${status.message ?? ""}`);
    const sum = (key) => status.stages.reduce((total, stage) => total + stage[key], 0);
    const progress = status.message ?? (sum("total") ? `${figure(sum("done"))} of ${figure(sum("total"))} tasks.` : "");
    if (mine === visit) answer.replaceChildren(quiet(`Mapping the land under the plots: ${status.state}. ${progress}`));
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
}

function showOnMap({ plots, places }) {
  plots.forEach((plot, index) => {
    if (!places[index]) return;
    const marker = L.circleMarker(places[index].toReversed(), { renderer, radius: 5, color: COLOURS[plot.result] });
    markers.addLayer(marker.bindTooltip(() => element("span", {}, `${plot.id}: ${plot.result}`)));
  });
  frame(markers.addTo(map).getBounds().pad(0.3));
}

async function outcome(choices) {
  const mine = visit;
  const against = choices.has("job") ? await mapped(choices.get("job")) : { cube: choices.get("on") };
  if (!against) return [];
  answer.replaceChildren(quiet("Checking the plots and drawing their evidence…"));
  const terms = { since: choices.get("since"), tolerance: Number(choices.get("tolerance")), id_field: choices.get("id_field") || null };
  const check = await post(`plots/${encodeURIComponent(choices.get("plots"))}/checks`, { ...against, ...terms });
  if (mine === visit) showOnMap(check);
  const flagged = URGENCY.flatMap((result) => check.plots.filter((plot) => plot.result === result));
  const links = check.files.map((file) => element("a", { className: "button", href: address(file), download: "" }, file.split("/").pop()));
  const line = (plot) => element("li", {}, element("b", {}, `${plot.id}: ${plot.result}`), quiet(plot.reason));
  return [
    element("h2", {}, `Tree-cover loss after ${check.since}`),
    table(["Result", "Plots"], Object.entries(check.counts).map(([result, count]) => [result, figure(count)])),
    ...check.warnings.map(warning),
    element("h2", {}, "Download"),
    element("div", { className: "actions" }, links),
    flagged.length && element("h2", {}, "Plots that need a look"),
    element("ul", { className: "cards" }, flagged.slice(0, LISTED).map(line)),
    flagged.length > LISTED && quiet(`These are the first ${LISTED}. The downloads have them all.`),
  ];
}

form.onsubmit = (event) => {
  event.preventDefault();
  fillLater(answer, "Reading the file…", async () => {
    const [file] = fields.file.files;
    const { id } = await post(`plots?name=${encodeURIComponent(file.name)}`, file);
    const choices = { plots: id, since: fields.since.value, tolerance: fields.tolerance.value, id_field: fields.id_field.value };
    const [kind, chosen] = fields.source.value.split(":");
    if (kind === "cube") choices.on = chosen;
    else choices.job = (await post(`plots/${id}/jobs`, { since: choices.since, job: templates[chosen]?.job ?? {} })).id;
    location.hash = new URLSearchParams(choices);
    return [];
  });
};
