// The estimate from the labels so far. It tells of the map, so it is fetched only when asked for.

import { byId, element, figure, fillLater, get, quiet, table, warning, words } from "./common.js";

const hectares = ({ value, ci95 }, hasErrors) => `${figure(value)} ± ${hasErrors ? figure(ci95) : "?"}`;
const percent = ({ value, ci95 }) => (value == null ? null : `${(100 * value).toFixed(1)} ± ${ci95 > 1e-9 ? (100 * ci95).toFixed(1) : "?"} %`);

function tables({ points, overall, classes, error_matrix, warnings }) {
  // Until the labels have met an error in a class, its interval is nil, which would pass for certainty.
  const confused = Object.entries(error_matrix.counts).flatMap(([mapped, row]) =>
    Object.keys(row).flatMap((actual) => (row[actual] && actual !== mapped ? [mapped, actual] : [])),
  );
  const rows = Object.entries(classes).map(([name, { mapped_ha, area_ha, users_accuracy, producers_accuracy }]) => [
    words(name),
    hectares(area_ha, confused.includes(name)),
    figure(mapped_ha),
    percent(users_accuracy),
    percent(producers_accuracy),
  ]);
  return [
    element("p", {}, `From ${points.toLocaleString("en")} points, with 95 % intervals. Overall accuracy is ${percent(overall)}.`),
    table(["class", "estimated ha", "mapped ha", "right where mapped", "found by the map"], rows),
    ...warnings.map(warning),
    quiet("Label every point before you publish. To stop when the figure looks right would bias it."),
  ];
}

byId("show-estimate").onclick = () => {
  byId("estimate").showModal();
  fillLater(byId("estimate-answer"), "Estimating…", async () => tables(await get("estimate")));
};
