// A cube as a map. The choices are kept in the address, so that a view can be shared.

import { showAlerts } from "./alerts.js";
import { address, byId, drawing, element, fill, fillLater, get, legendEntry, moment, offer, post, quiet, request, shortPath, warning } from "./common.js";
import { drawBox, drawShape, isDrawing } from "./drawing.js";
import { boundsOf, frame, map, OUTLINE } from "./map.js";
import { showSwipe } from "./swipe.js";
import { areaTables, cubeTables, pixelTables } from "./tables.js";

const form = byId("cube");
const fields = form.elements;
const [tiles, pin, area] = [L.layerGroup(), L.layerGroup(), L.layerGroup()];
let [cube, point, region] = [null, null, null];

export async function open(choices) {
  const opened = await describe(choices.get("cube"), choices.get("version"));
  if (form.hidden) return;
  [cube, point, region] = [opened, null, null];
  [tiles, pin, area].forEach((group) => group.addTo(map));
  fields.compare.checked = choices.has("before");
  fields.since.value = "";
  byId("alerts").open = cube.versions.length > 1;
  frame(boundsOf(cube.bounds));
  showVersion(choices.get("layer"), choices.get("step"), choices.get("before"));
}

export function close() {
  cube = null;
  [tiles, pin, area].forEach((group) => group.clearLayers().remove());
  showSwipe();
  showAlerts(null);
}

const describe = (id, version) => get(`cubes/${encodeURIComponent(id)}?${new URLSearchParams(version ? { version } : {})}`);
const path = (rest, query = {}) => `cubes/${cube.id}/${rest}?${new URLSearchParams({ version: cube.version, ...query })}`;
const layerNamed = (name) => cube.layers.find((layer) => layer.name === name);
const hasEpochs = (layer) => layer.axis === "epoch" && layer.steps.length > 1;

function showVersion(layer, step, before) {
  byId("cube-name").textContent = cube.name;
  const written = cube.versions.find(({ tag }) => tag === cube.version)?.written_at;
  byId("cube-place").textContent = [shortPath(cube.location), written && moment(written)].filter(Boolean).join(" · ");
  document.title = `${cube.name} · canopycube`;
  offer(fields.version, cube.versions.map(({ tag }) => [tag, tag]).reverse(), cube.version);
  const usual = layerNamed("change") ?? cube.layers[0];
  offer(fields.layer, cube.layers.map(({ name, title }) => [name, title]), layer, usual.name);
  byId("compare-label").hidden = !cube.layers.some(hasEpochs);
  fill(byId("cube-warnings"), cube.warnings.map(warning));
  fill(byId("download-note"));
  showLayer(step, before);
  showAlerts(layerNamed("change") && path);
  showPixel();
  showHectares();
}

function showLayer(step = fields.step.value, before = fields.before.value) {
  const layer = layerNamed(fields.layer.value);
  const compares = (fields.compare.checked &&= hasEpochs(layer));
  const steps = layer.steps.map((name) => [name, name]);
  offer(fields.step, steps, step, layer.steps.at(-1));
  offer(fields.before, steps, before, layer.steps[0]);
  byId("step-label").hidden = !layer.axis;
  byId("before-label").hidden = !compares;
  byId("step-name").textContent = compares ? "After" : layer.axis === "epoch" ? "Epoch" : "Period";
  fill(byId("legend"), layer.legend.map(legendEntry));
  fill(byId("downloads"), downloads(layer));

  const stepOf = (select) => (layer.axis ? { step: select.value } : {});
  const template = (select) => address(path(`tiles/${layer.name}/{z}/{x}/{y}.png`, stepOf(select)));
  tiles.clearLayers().addLayer(tileLayer(template(fields.step), "after"));
  if (compares) tiles.addLayer(tileLayer(template(fields.before), "before"));
  showSwipe(...(compares ? [fields.before.value, fields.step.value] : []));
  fields.xyz.value = template(fields.step);
  const view = { cube: cube.id, version: cube.version, layer: layer.name, ...stepOf(fields.step) };
  history.replaceState(null, "", `#${new URLSearchParams(compares ? { ...view, before: fields.before.value } : view)}`);
}

function tileLayer(template, pane) {
  // Leaflet tests a tile against the bounds after wrapping it, so a cube across the antimeridian goes without.
  const bounds = cube.bounds[2] > 180 ? undefined : boundsOf(cube.bounds).pad(0.01);
  const layer = L.tileLayer(template, { pane, bounds, maxZoom: 19, className: "pixels" });
  const hint = (textContent) => isDrawing() || Object.assign(byId("hint"), { textContent, hidden: !textContent });
  // A gap in the map must not pass for land without loss.
  return layer.on("tileerror", () => hint("Part of the map did not load.")).on("add remove", () => hint(""));
}

function downloads(layer) {
  const files = [
    ["Report", "report.html"],
    ["GeoTIFFs of this layer", "geotiffs.zip", { layer: layer.name }],
    ["Cover as CSV", "epochs.csv"],
    ...(layerNamed("change") ? [["Change as CSV", "periods.csv"]] : []),
  ];
  return files.map(([label, name, query]) => element("button", { type: "button", onclick: () => save(name, query) }, label));
}

function save(name, query) {
  const download = `${cube.name}-${cube.version}-${name}`;
  fillLater(byId("download-note"), "Preparing the file…", async () => {
    const href = URL.createObjectURL(await (await request(path(`downloads/${name}`, query))).blob());
    element("a", { href, download }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  });
}

function showPixel() {
  pin.clearLayers();
  if (!point) return fill(byId("pixel"), quiet("Click the map for a pixel's history."));
  pin.addLayer(L.circleMarker(point, { radius: 7, color: "#fff", weight: 3, fillColor: OUTLINE.color, fillOpacity: 1, interactive: false }));
  const { lng: lon, lat } = point.wrap();
  return fillLater(byId("pixel"), "Reading…", async () => {
    const rows = await get(path("pixel", { lon, lat }));
    const chart = layerNamed("cover") && drawing(await (await request(path("chart.svg", { lon, lat }))).text());
    return pixelTables(lon, lat, rows, chart);
  });
}

function showHectares() {
  area.clearLayers();
  byId("whole-cube").hidden = !region;
  if (!region) return fill(byId("hectares"), cubeTables(cube.hectares));
  area.addLayer(Array.isArray(region) ? L.rectangle(boundsOf(region), OUTLINE) : L.geoJSON(region, OUTLINE));
  return fillLater(byId("hectares"), "Counting…", async () => areaTables(await post(path("stats"), { region })));
}

async function measure(drawn) {
  region = drawn;
  await showHectares();
  byId("hectares").scrollIntoView({ block: "nearest" });
}

map.on("click", async (event) => {
  if (!cube || isDrawing()) return;
  point = event.latlng;
  await showPixel();
  byId("pixel").scrollIntoView({ block: "nearest" });
});

fields.layer.onchange = fields.step.onchange = fields.before.onchange = () => showLayer();
fields.compare.onchange = () => {
  if (!hasEpochs(layerNamed(fields.layer.value))) fields.layer.value = (layerNamed("false_colour") ?? cube.layers.find(hasEpochs)).name;
  showLayer();
};
fields.version.onchange = () =>
  fillLater(byId("cube-warnings"), "Opening…", async () => {
    const [shown, wanted] = [cube, fields.version.value];
    // Until the other version is here, the picker must name the one that is on the map.
    fields.version.value = shown.version;
    const opened = await describe(shown.id, wanted);
    if (cube !== shown) return;
    cube = opened;
    showVersion(fields.layer.value);
  });
fields.xyz.onfocus = () => fields.xyz.select();
form.onsubmit = (event) => event.preventDefault();
byId("draw-box").onclick = () => drawBox(measure);
byId("draw-shape").onclick = () => drawShape(measure);
byId("whole-cube").onclick = () => measure(null);
