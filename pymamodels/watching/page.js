// The buttons are named one by one, because Plotly's own choice has one that uploads the chart.
const config = {
  responsive: true,
  displaylogo: false,
  showSendToCloud: false,
  modeBarButtons: [["toImage"], ["zoom2d", "pan2d"], ["autoScale2d", "resetScale2d"]],
};

// Every name and message goes into the page as text, never as markup.
const element = (id) => document.getElementById(id);
const made = (tag, content) => {
  const node = document.createElement(tag);
  node.append(...[content].flat());
  return node;
};
const row = (cells, tag) => made("tr", cells.map((cell) => made(tag, cell)));
const table = ([heading, [header, ...rows]]) =>
  made("section", [made("h2", heading), made("table", [row(header, "th"), ...rows.map((each) => row(each, "td"))])]);

function span(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

function showState(state, age) {
  element("state").textContent = element("state").className = state;
  element("age").textContent = age === null ? "" : `last sample ${span(Math.max(age, 0))} ago`;
}

async function show(view) {
  if ("summary" in view) element("summary").textContent = view.summary;
  if (!("tables" in view)) return;
  element("title").textContent = document.title = view.title;
  element("tables").replaceChildren(...Object.entries(view.tables).map(table));
  if (view.chart) await Plotly.react("chart", view.chart.data, view.chart.layout, config);
  element("samples").textContent = `${view.samples} samples`;
}

async function follow(seen) {
  try {
    const view = await (await fetch(`data?seen=${seen}`)).json();
    showState(view.state, view.age);
    await show(view);
    seen = view.version;
  } catch {
    showState("no connection to pymamodels watch", null);
  }
  setTimeout(follow, 400, seen);
}

follow("");
