// The form that plans and submits a job. A job file's settings are kept wherever the form leaves them alone.

import { about, byId, element, figure, fill, fillLater, get, offer, post, quiet, shortPath, table, warning } from "./common.js";
import { drawBox } from "./drawing.js";
import { boundsOf, frame, map, OUTLINE } from "./map.js";

const form = byId("new");
const fields = form.elements;
const SIDES = ["west", "south", "east", "north"];
const CATALOGUES = {
  landsat: ["planetary-computer", "earth-search", "usgs"],
  sentinel2: ["planetary-computer", "earth-search"],
  hls: ["planetary-computer", "nasa-cmr"],
};
const IMAGERY = Object.keys(CATALOGUES);
const outline = L.featureGroup();
let [templates, template, uploaded, epochsAsLoaded, key] = [[], {}, null, "", ""];

export async function open() {
  outline.addTo(map);
  form.inert = true;
  templates = await get("job-files");
  form.inert = false;
  const choices = templates.map(({ file, job }, index) => [String(index), `${job.name} (${shortPath(file)})`]);
  offer(fields.template, [["", "An empty job"], ...choices], "", "");
  const allowed = (kind) => about.catalogues.filter((name) => CATALOGUES[kind].includes(name));
  for (const kind of IMAGERY) byId(`${kind}-sources`).replaceChildren(...allowed(kind).map((name) => new Option(name)));
  byId("roots").textContent = `Paths are the server's, and start at ${about.roots[0]}.`;
  fields.template.onchange = () => load(templates[fields.template.value]?.job ?? { landsat: { source: allowed("landsat")[0] } });
  fields.template.onchange();
}

export function close() {
  outline.remove();
}

function load(job) {
  template = job;
  const epochs = job.epochs ?? [];
  const openYears = job.yearly ? [`${job.yearly.first}-`] : [];
  const values = {
    title: job.name,
    output: job.output,
    ...Object.fromEntries(IMAGERY.map((kind) => [kind, job[kind]?.source])),
    reference: job.reference?.source,
    years: [...new Set(epochs.map((epoch) => epoch.start.slice(0, 4) + (epoch.end ? "" : "-"))), ...openYears].join(", "),
    from: job.yearly?.season[0] ?? epochs[0]?.start.slice(5) ?? "01-01",
    to: job.yearly?.season[1] ?? epochs[0]?.end?.slice(5) ?? "12-31",
  };
  for (const [name, value] of Object.entries(values)) fields[name].value = value ?? "";
  epochsAsLoaded = epochFields();
  setRegion(Array.isArray(job.region) ? job.region : null, null, typeof job.region === "string" ? job.region : "");
  frameRegion();
}

function setRegion(box, geometry = null, note = "") {
  uploaded = geometry;
  SIDES.forEach((side, index) => (fields[side].value = box?.[index] ?? ""));
  byId("region-note").textContent = note;
  showRegion();
  changed();
}

function showRegion() {
  outline.clearLayers();
  if (typedBox()) outline.addLayer(L.rectangle(boundsOf(typedBox()), OUTLINE));
  else if (uploaded) outline.addLayer(L.geoJSON(uploaded, OUTLINE));
}

const frameRegion = () => outline.getLayers().length && frame(outline.getBounds().pad(0.3));
const typedBox = () => (SIDES.every((side) => fields[side].value) ? SIDES.map((side) => Number(fields[side].value)) : null);
const epochFields = () => [fields.years, fields.from, fields.to].map((field) => field.value).join("|");

/** A second click on Submit repeats the request. Only a change makes it another job. */
function changed() {
  key = crypto.getRandomValues(new Uint32Array(4)).join("-");
  fill(byId("plan"));
}

/** The years that are typed; a last one such as "2024-" runs up to the newest scene. */
function typedEpochs() {
  const [from, to] = [fields.from, fields.to].map(({ value }) => {
    const [, month, day] = value.trim().match(/^(\d\d?)[-/](\d\d?)$/) ?? [];
    if (!month) throw new Error(`Cannot read the day "${value}". Write the month and then the day, as in 06-01.`);
    return `${month.padStart(2, "0")}-${day.padStart(2, "0")}`;
  });
  const parts = fields.years.value.replace(/\s*[-–]\s*/g, "-").split(/[\s,;]+/).filter(Boolean);
  const yearly = /^\d{4}-$/.test(parts.at(-1)) ? { first: parseInt(parts.pop()), season: [from, to] } : undefined;
  const years = parts.flatMap((part) => {
    const [, first, last = first] = part.match(/^(\d{4})(?:-(\d{4}))?$/) ?? [];
    if (!first || last < first) throw new Error(`Cannot read the years "${part}". Write them as in 2016, 2019-2022.`);
    return Array.from({ length: last - first + 1 }, (_, index) => Number(first) + index);
  });
  const epochs = years.map((year) => ({ name: String(year), start: `${year}-${from}`, end: `${year + (to < from)}-${to}` }));
  return { epochs, yearly };
}

function submission() {
  const job = { ...structuredClone(template), name: fields.title.value, output: fields.output.value };
  if (job.output !== template.output) delete job.work;
  if (epochFields() !== epochsAsLoaded) Object.assign(job, typedEpochs());
  for (const kind of IMAGERY) job[kind] = fields[kind].value.trim() ? { ...job[kind], source: fields[kind].value } : undefined;
  job.reference = { ...job.reference, source: fields.reference.value.trim() || undefined };
  if (typedBox()) return { job: { ...job, region: typedBox(), region_filter: undefined } };
  if (SIDES.some((side) => fields[side].value) || (!uploaded && typeof job.region !== "string")) {
    throw new Error("The job needs a region. Draw a box, type its four sides, or upload a file.");
  }
  return { job, region: uploaded };
}

function sceneCounts({ scenes, sensors }) {
  const counts = Object.entries(sensors).map(([name, count]) => `${figure(count)} ${name}`);
  return counts.length > 1 ? counts.join(", ") : figure(scenes.length);
}

async function planned() {
  const plan = await post("plans", submission());
  outline.clearLayers().addLayer(L.geoJSON(plan.region, OUTLINE));
  frameRegion();
  const gigabytes = (bytes) => `${figure(bytes / 1e9)} GB`;
  const rows = [
    ["Area", `${figure(plan.area_km2)} km²`],
    ["Grid", `${figure(plan.shape[1])} × ${figure(plan.shape[0])} pixels of ${figure(plan.resolution)} m`],
    ["Path/rows", plan.path_rows.length > 8 ? figure(plan.path_rows.length) : plan.path_rows.join(" ") || null],
    ["Tiles of scenes", plan.scene_tiles.length > 8 ? figure(plan.scene_tiles.length) : plan.scene_tiles.join(" ") || null],
    ...plan.epochs.map((epoch) => [`Scenes in ${epoch.name}`, sceneCounts(epoch)]),
    ["Read, about", gigabytes(plan.bytes_read)],
    ["Stored, about", gigabytes(plan.bytes_stored)],
    ["Core-hours, about", figure(plan.core_hours)],
  ];
  const skipped = plan.skipped_scenes.map((scene) => warning(`Scene ${scene.id} will be skipped: ${scene.reason}`));
  return [element("h2", {}, "Plan"), table(null, rows), quiet(`The cube goes to ${shortPath(plan.output)}.`), ...skipped];
}

async function answer(waiting, make) {
  await fillLater(byId("plan"), waiting, make);
  byId("plan").scrollIntoView({ block: "nearest" });
}

form.oninput = (event) => {
  if (SIDES.includes(event.target.name)) {
    [uploaded, byId("region-note").textContent] = [null, ""];
    showRegion();
  }
  changed();
};
for (const side of SIDES) fields[side].onchange = frameRegion;
byId("draw-region").onclick = () => drawBox(setRegion);
byId("show-plan").onclick = () => form.reportValidity() && answer("Planning…", planned);

fields.upload.onchange = () => {
  const [file] = fields.upload.files;
  fields.upload.value = "";
  return file && answer("Reading the file…", async () => {
    const { region, area_km2 } = await post("regions", file);
    setRegion(null, region, `${file.name}, ${figure(area_km2)} km²`);
    frameRegion();
  });
};

form.onsubmit = (event) => {
  event.preventDefault();
  answer("Checking the job…", async () => {
    await post("jobs", submission(), { "idempotency-key": key });
    location.hash = "";
  });
};
