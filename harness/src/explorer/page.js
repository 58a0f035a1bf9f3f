"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const TABS = ["Passes", "Control flow", "Control dependence", "Gated form", "Loop dependences", "Machine code"];
const NAMES = /\b((?:v|block|ss)\d+)\b/;
const MARK_COLOURS = ["#ffe066", "#8ce9f5", "#ffb3d9", "#b8f28c", "#ffc48c", "#cdbcff"];
/** Unchanged lines that a diff shows beside a change, and the length up to which it shows them all. */
const CONTEXT = 3;
const SHORT_LISTING = 80;
/** The browser lays out only the chunks that are in sight. */
const CHUNK = 200;
/** A wide graph shrinks to fit, while its labels can still be read. */
const SMALLEST_SCALE = 0.6;

const state = { entry: data.functions[0], tab: 0, step: 0, showsAll: false, marks: [] };
const markSheet = document.head.appendChild(document.createElement("style"));

// Every string becomes a text node, so nothing from the input is ever read as markup.
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value !== false) node.setAttribute(name, value);
  }
  for (const child of children.flat(Infinity)) node.append(child);
  return node;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
const message = (text) => html("p", { class: "message" }, text);
const panel = (title, ...rest) => html("section", {}, html("div", { class: "title" }, title), rest);
const scrolling = (...children) => html("div", { class: "body" }, children);

/** Makes each value, block and slot in `text` something to click. */
function withNames(text, wrap = (name) => html("span", { "data-name": name }, name)) {
  return text.split(NAMES).map((part, index) => (index % 2 ? wrap(part) : part));
}

function toggleMark(name) {
  const position = state.marks.indexOf(name);
  if (position >= 0) state.marks[position] = null;
  else state.marks[state.marks.includes(null) ? state.marks.indexOf(null) : state.marks.length] = name;
  paintMarks();
}

function paintMarks() {
  const rule = (name, index) => {
    const colour = MARK_COLOURS[index % MARK_COLOURS.length];
    return name ? `[data-name="${name}"] { background: ${colour}; color: #000; fill: #000; stroke: ${colour}; stroke-width: 9px; }` : "";
  };
  markSheet.textContent = state.marks.map(rule).join("\n");
}

function listing(rows) {
  const chunks = [];
  for (let start = 0; start < rows.length; start += CHUNK) {
    chunks.push(html("div", { class: rows.length > CHUNK && "chunk" }, rows.slice(start, start + CHUNK)));
  }
  return html("div", { class: "listing" }, chunks);
}

// The passes

/** The lines after the step numbered `last`, each with how that step changed it. Step 0 is the input. */
function replay(history, last) {
  let rows = history.input.map((line) => ({ line, change: "" }));
  for (const step of history.steps.slice(0, last)) {
    const before = rows.filter((row) => row.change !== "removed");
    let done = 0;
    const take = (end, change) => before.slice(done, (done = end)).map(({ line }) => ({ line, change }));
    const edit = ([start, end, added]) => [take(start, ""), take(end, "removed"), added.map((line) => ({ line, change: "added" }))];
    rows = [step.edits.map(edit), take(before.length, "")].flat(3);
  }
  return rows;
}

/** Gives each note to the first row of its instruction, and returns those that have none. */
function attach(history, rows, notes) {
  const places = new Map(rows.toReversed().map((row) => [history.lines[row.line][1], row]));
  places.delete(null);
  return notes.filter((note) => {
    const row = places.get(note.instruction);
    if (row) (row.notes ??= []).push(note);
    return !row;
  });
}

function codeLine(history, { line, change, notes = [] }, areMissed) {
  const [text, instruction] = history.lines[line];
  const comment = text.includes("  ; ") ? text.indexOf("  ; ") : text.length;
  const remark = (note) =>
    html("span", { class: areMissed ? "note missed" : "note" }, areMissed ? `${note.pass}: ` : "", withNames(note.message));
  return html("div", { class: `line ${change}`, "data-instruction": instruction ?? false },
    withNames(text.slice(0, comment)), html("span", { class: "comment" }, withNames(text.slice(comment))), notes.map(remark));
}

/** Replaces each long run of rows that are not `isShown` by a button that opens it. */
function folded(rows, isShown, render) {
  const parts = [];
  for (let start = 0, end; start < rows.length; start = end) {
    for (end = start + 1; end < rows.length && isShown[end] === isShown[start]; ) end++;
    const run = rows.slice(start, end);
    const open = (event) => event.currentTarget.replaceWith(html("div", {}, run.map(render)));
    const isFolded = !isShown[start] && run.length > CONTEXT;
    parts.push(isFolded ? html("button", { class: "fold", click: open }, `⋯ ${count(run.length, "line")}`) : run.map(render));
  }
  return parts.flat();
}

function stepList(history) {
  const sum = (step, size) => step.edits.reduce((total, edit) => total + size(edit), 0);
  const changes = (step) => `+${sum(step, (edit) => edit[2].length)} −${sum(step, (edit) => edit[1] - edit[0])}`;
  const labels = [["input", ""], ...history.steps.map((step) => [step.pass, changes(step)]), ["result", `${history.missed.length} missed`]];
  const button = ([name, detail], step) =>
    html("button", { "aria-current": step === state.step && "step", click: () => show({ step }) }, html("span", {}, name), html("small", {}, detail));
  return html("nav", { id: "steps", "aria-label": "Passes" }, labels.map(button));
}

function missedList(notes, homeless) {
  const jump = (note) => () => document.querySelector(`[data-instruction="${note.instruction}"]`)?.scrollIntoView({ block: "center" });
  const item = (note) => html("button", { class: "jump", click: jump(note) }, `${note.pass}: ${note.message}`,
    homeless.has(note) ? html("span", { class: "faint" }, " (a later pass replaced the instruction)") : []);
  return notes.length ? html("div", { class: "summary" }, notes.map(item)) : [];
}

function passes({ history, sides }) {
  const step = history.steps[state.step - 1];
  const isResult = state.step > history.steps.length;
  let rows = replay(history, state.step);
  if (isResult) rows = rows.filter((row) => row.change !== "removed").map(({ line }) => ({ line, change: "" }));
  const homeless = attach(history, rows, isResult ? history.missed : step?.notes ?? []);

  const mayFold = rows.length > SHORT_LISTING && (step || (isResult && rows.length > 10 * CHUNK));
  const isShown = rows.map(() => !mayFold || state.showsAll);
  rows.forEach((row, index) => (row.change || row.notes) && isShown.fill(true, Math.max(0, index - CONTEXT), index + CONTEXT + 1));

  const ending = sides.length > 1 ? "What the passes left, and why they did no more" : "This function was then removed, since nothing calls it any more";
  const title = [
    html("h2", {}, step?.pass ?? (isResult ? "result" : "input")),
    html("span", { class: "faint" }, step ? data.passes[step.pass] ?? "" : isResult ? ending : "Step with ↓ and ↑. Click a value or a block to mark it"),
    mayFold ? html("label", {}, html("input", { type: "checkbox", checked: state.showsAll, change: () => show({ showsAll: !state.showsAll }) }), " All lines") : [],
  ];
  const loose = isResult ? missedList(history.missed, new Set(homeless)) : homeless.length ? html("div", { class: "summary" }, homeless.map((note) => message(note.message))) : [];
  return [stepList(history), panel(title, loose, scrolling(listing(folded(rows, isShown, (row) => codeLine(history, row, isResult)))))];
}

// The graphs and the machine code

function drawing({ boxes, labels, arrows }) {
  const corners = [
    ...boxes.flatMap(([x, y, width, height]) => [[x, y], [x + width, y + height]]),
    ...labels.flatMap(([text, [x, y]]) => [[x - 4 * text.length, y], [x + 4 * text.length, y]]),
    ...arrows.flatMap(([points]) => points.flatMap(([a, b, c, d]) => [[a, b], [c, d]])),
  ];
  const [[left, width], [top, height]] = [0, 1].map((axis) => {
    const all = corners.map((corner) => corner[axis]);
    return [Math.min(...all) - 12, Math.max(...all) - Math.min(...all) + 24];
  });
  const arrow = ([[first, second, ...rest], isDashed, [hasTail, hasHead]]) => svg("path", {
    d: `M ${first.slice(0, 2)} C ${first.slice(2)} ${second} ${rest.map((pair) => `S ${pair}`).join(" ")}`,
    "stroke-dasharray": isDashed && "4 4", "marker-start": hasTail && "url(#head)", "marker-end": hasHead && "url(#head)",
  });
  const style = `width: clamp(${SMALLEST_SCALE * width}px, 100%, ${width}px)`;
  return svg("svg", { viewBox: `${left} ${top} ${width} ${height}`, style, role: "img" },
    svg("marker", { id: "head", markerWidth: 9, markerHeight: 8, refX: 8, refY: 4, orient: "auto-start-reverse" }, svg("path", { d: "M 1 1 L 8 4 L 1 7 Z" })),
    arrows.map(arrow),
    boxes.map(([x, y, width, height]) => svg("rect", { x, y, width, height, rx: 5 })),
    labels.map(([text, [x, y]]) => svg("text", { x, y }, withNames(text, (name) => svg("tspan", { "data-name": name }, name)))));
}

function beforeAndAfter({ sides }, detail, content) {
  return ["Before", "After"].map((name, index) => {
    const side = sides[index];
    const title = [html("h2", {}, name), html("span", { class: "faint" }, side ? detail(side) : "")];
    return panel(title, scrolling(side ? content(side) : message("This function was removed.")));
  });
}

function analysis(entry, index) {
  return beforeAndAfter(entry, () => "", ({ views }) => {
    const { text, drawing: { Ok, Err } } = views[index];
    return [Ok ? drawing(Ok) : message(Err), listing(text.map((line) => html("div", { class: "line" }, withNames(line))))];
  });
}

// Cranelift numbers the blocks of machine code afresh, so these names are not marked.
function machineCode(entry) {
  return beforeAndAfter(entry, ({ bytes }) => (bytes === null ? "" : `${count(bytes, "byte")} of ${data.target}`),
    (side) => listing(side.machine_code.split("\n").map((line) => html("div", { class: "line" }, line))));
}

// The frame

function show(changes) {
  Object.assign(state, changes);
  const [listPosition, hadFocus] = [document.getElementById("steps")?.scrollTop, document.activeElement.closest("nav")?.id];
  const tab = (name, index) => html("button", { "aria-current": index === state.tab && "page", click: () => show({ tab: index }) }, name);
  document.getElementById("tabs").replaceChildren(...TABS.map(tab));
  const { entry } = state;
  const view = !entry ? [message("There is no function to show.")]
    : state.tab === 0 ? passes(entry) : state.tab === TABS.length - 1 ? machineCode(entry) : analysis(entry, state.tab - 1);
  document.getElementById("view").replaceChildren(...view);
  document.getElementById("steps")?.scrollTo(0, listPosition ?? 0);
  document.querySelector("#steps [aria-current]")?.scrollIntoView({ block: "nearest" });
  if (hadFocus) document.querySelector(`#${hadFocus} [aria-current]`)?.focus();
  for (const graph of document.querySelectorAll("svg")) graph.parentNode.scrollLeft = (graph.clientWidth - graph.parentNode.clientWidth) / 2;
  paintMarks();
}

document.title = `${data.file} · gatelift`;
document.getElementById("file").textContent = data.file;
if (data.omitted) {
  const notice = document.getElementById("notice");
  notice.textContent = `This page leaves out ${count(data.omitted, "function")} of the file. Choose others with --function NAME.`;
  notice.hidden = false;
}
fill(document.getElementById("function"),
  { change: (event) => show({ entry: data.functions[event.target.selectedIndex], step: 0, marks: [] }) },
  data.functions.map(({ name }) => html("option", {}, name)));
document.addEventListener("click", ({ target }) => target.dataset.name && toggleMark(target.dataset.name));
document.addEventListener("keydown", (event) => {
  const move = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (event.key === "Escape") show({ marks: [] });
  if (!move || state.tab !== 0 || !state.entry || event.target.matches("select")) return;
  event.preventDefault();
  show({ step: Math.min(Math.max(state.step + move, 0), state.entry.history.steps.length + 1) });
});
show({});
