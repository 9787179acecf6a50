// Shows the view that the address names: #new, #plots, #cube=ID, or the lists.

import { about, byId, get } from "./common.js";
import * as cube from "./cube.js";
import { stopDrawing } from "./drawing.js";
import * as home from "./home.js";
import { showGround } from "./map.js";
import * as newJob from "./new-job.js";
import * as plots from "./plots.js";

const views = { home, new: newJob, plots, cube };

async function show() {
  const choices = new URLSearchParams(location.hash.slice(1));
  if (!about.takes_jobs && !choices.has("cube")) choices.set("cube", (await get("cubes"))[0]?.id);
  const name = ["cube", "new", "plots"].find((view) => choices.has(view)) ?? "home";
  stopDrawing();
  for (const [other, view] of Object.entries(views)) {
    view.close();
    byId(other).hidden = other !== name;
  }
  [document.title, document.body.dataset.view, byId("page-problem").hidden] = ["canopycube", name, true];
  document.querySelector("main").scrollTop = 0;
  await views[name].open(choices).catch((error) => {
    byId(name).hidden = true;
    throw error;
  });
}

const report = (error) => Object.assign(byId("page-problem"), { textContent: error.message, hidden: false });

get("about")
  .then((answer) => {
    Object.assign(about, answer);
    byId("navigation").hidden = !about.takes_jobs;
    showGround(about.base_map);
    addEventListener("hashchange", () => show().catch(report));
    return show();
  })
  .catch(report);
