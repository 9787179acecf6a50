// Labelling a sample, one point at a time. The page moves on only when the label is in the file.

import { byId, element, fill, get, post, problem, quiet, silence, warning, words } from "./common.js";
import "./label-estimate.js";
import { clearEvidence, evidenceOf, fetchAhead, prepare, showEvidence } from "./label-evidence.js";

const UNKNOWN = "unknown";
const HINTS = {
  stable_forest: "forest before and after",
  stable_non_forest: "open before and after",
  loss: "forest before, cleared since",
  gain: "open before, forest after",
  water: "water after, and no forest lost",
  unknown: "left out of the estimate",
};
const SAME_KEYS = { Backspace: "u" };
// Waiting less than this for a point's images is not worth a blank frame.
const BLANK_AFTER_MS = 150;

let question;
let points = [];
let current = null;
let isShown = false;
let isBusy = false;
let isOpenElsewhere = false;
const undoable = [];

const nameOf = (label) => (label === UNKNOWN ? "cannot tell" : words(label) || "no label");
const position = () => points.findIndex(({ place }) => place === current);
const waiting = () => points.filter(({ label }) => !label);
// To skip a hard point would bias the estimate, so the way forward ends at the first that has no label.
const canGoForward = () => Boolean(points[position()]?.label) && position() < points.length - 1;

function take(answer) {
  points = answer.points.map(([place, id, label]) => ({ place, id, label }));
  isOpenElsewhere = answer.is_open_elsewhere;
}

function say(...notes) {
  const isDone = points.length > 0 && !waiting().length;
  fill(
    byId("status"),
    ...notes,
    isDone && element("p", { className: "done" }, "Every point has a label. Run canopycube assess, or report --sample."),
    isOpenElsewhere && warning(`${question.file} seems to be open in a spreadsheet. Close it without saving, or that would undo these labels.`),
  );
}

function showState() {
  const [at, done] = [position(), points.length - waiting().length];
  const unknown = points.filter(({ label }) => label === UNKNOWN).length;
  const count = (number) => number.toLocaleString("en");
  Object.assign(document.querySelector("progress"), { max: points.length, value: done });
  byId("count").textContent = `${count(done)} of ${count(points.length)} labelled${unknown ? `, ${count(unknown)} cannot tell` : ""}`;
  fill(byId("point"), `Point ${count(at + 1)} `, element("span", { className: "quiet" }, `id ${points[at].id}`));
  for (const button of byId("choices").children) button.ariaPressed = button.value === points[at].label;
  byId("undo").disabled = !undoable.length;
  byId("back").disabled = at === 0;
  byId("forward").disabled = !canGoForward();
  byId("revisit").disabled = !unknown;
}

async function goTo(place) {
  const blank = () => (clearEvidence(), showState());
  const timer = setTimeout(blank, BLANK_AFTER_MS);
  [current, isShown] = [place, false];
  try {
    showEvidence(await evidenceOf(place));
    isShown = true;
    document.querySelector("main").scrollTo(0, 0);
    showState();
  } catch (error) {
    blank();
    throw error;
  } finally {
    clearTimeout(timer);
  }
  fetchAhead(waiting().map((point) => point.place).filter((other) => other !== place));
}

/** One action at a time. A key that comes meanwhile is dropped, as it would label a point that nobody has seen. */
async function act(action) {
  if (isBusy) return;
  document.body.ariaBusy = isBusy = true;
  try {
    await action();
  } catch (error) {
    const again = element("button", { type: "button", onclick: () => act(resume) }, "Load the point again");
    say(problem(error), !isShown && question && again);
  }
  document.body.ariaBusy = isBusy = false;
}

async function save(place, label, was) {
  try {
    take(await post(`points/${place}`, { label, was }));
  } catch (error) {
    await get("points").then(take, () => {});
    const now = points.find((point) => point.place === place);
    if (position() >= 0) showState();
    const remedy = error.status === 409 ? ` It is “${nameOf(now.label)}”. Choose again to replace it, or go forward.` : "";
    throw new Error(`Not saved. ${error.message}${remedy}`);
  }
}

async function choose(label) {
  if (!isShown) return;
  const [at, { place, label: was }] = [position(), points[position()]];
  await save(place, label, was);
  if (label !== was) undoable.push({ place, label, was });
  say(quiet(`Saved point ${at + 1}: ${nameOf(label)}.`));
  await goTo(waiting()[0]?.place ?? place);
}

async function undo() {
  const { place, label, was } = undoable.at(-1);
  await goTo(place);
  await save(place, was, label).catch((error) => {
    // A label that someone else has changed since is not this page's to undo.
    if (points[position()]?.label !== label) undoable.pop();
    throw error;
  });
  undoable.pop();
  showState();
  say(quiet(`Undid “${nameOf(label)}”.`));
}

function move(place) {
  say();
  return goTo(place);
}

function nextUnknown() {
  const later = [...points.slice(position() + 1), ...points];
  return later.find(({ label }) => label === UNKNOWN).place;
}

async function resume() {
  take(await get("points"));
  await move(position() >= 0 ? current : (waiting()[0] ?? points[0]).place);
}

function choiceButton(label, at) {
  const key = label === UNKNOWN ? "0" : String(at + 1);
  const name = nameOf(label).replace(/^./, (first) => first.toUpperCase());
  const hint = (question.asked.length > 1 || label === UNKNOWN) && element("span", { className: "quiet" }, HINTS[label]);
  const properties = { type: "button", value: label, ariaKeyShortcuts: key, onclick: () => act(() => choose(label)) };
  return element("button", properties, element("kbd", {}, key), element("strong", {}, name), hint);
}

/** Digits go by their place on the keyboard, since French keyboards need Shift for them. */
function keyOf(event) {
  if (event.ctrlKey || event.metaKey) return event.key === "z" ? "u" : null;
  const digit = event.code.match(/^Digit(\d)$/)?.[1];
  return digit ?? SAME_KEYS[event.key] ?? (event.key.length === 1 ? event.key.toLowerCase() : event.key);
}

document.addEventListener("keydown", (event) => {
  const key = keyOf(event);
  const control = [...document.querySelectorAll("[aria-keyshortcuts]")].find((one) => one.ariaKeyShortcuts === key);
  if (!control || event.altKey || byId("estimate").open) return;
  event.preventDefault();
  // A key that is held down must not label a run of points.
  if (!event.repeat || key.startsWith("Arrow")) control.click();
});
// After a click, Enter or the space bar would give the next point the same label.
byId("choices").addEventListener("click", (event) => event.detail && event.target.closest("button")?.blur());
byId("undo").onclick = () => act(undo);
byId("back").onclick = () => act(() => move(points[position() - 1].place));
byId("forward").onclick = () => act(() => move(points[position() + 1].place));
byId("revisit").onclick = () => act(() => move(nextUnknown()));

silence.message = "canopycube label does not answer. Start it again: every label that was saved is in the file.";
act(async () => {
  question = await get("question");
  const [first, last] = [question.asked[0], question.asked.at(-1)].map((at) => question.epochs[at].name);
  document.title = `${question.file} · canopycube`;
  byId("file").textContent = question.file;
  byId("question").textContent = question.asked.length > 1 ? `The marked pixel, from ${first} to ${last}` : `The marked pixel in ${first}`;
  fill(byId("choices"), question.choices.map(choiceButton));
  prepare(question);
  await resume();
});
