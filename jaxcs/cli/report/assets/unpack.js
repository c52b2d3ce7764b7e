"use strict";

function inflated(part) {
  const text = atob(part);
  const packed = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) packed[at] = text.charCodeAt(at);
  return new Response(new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate")));
}

/** Plotly takes longest of all to start. As a file of its own, it is compiled on another thread while the table is made. */
async function loadPlotly() {
  const code = await inflated(document.getElementById("plotly").textContent).arrayBuffer();
  const script = document.createElement("script");
  script.src = URL.createObjectURL(new Blob([code], { type: "text/javascript; charset=utf-8" }));
  await new Promise((onload, onerror) => document.head.append(Object.assign(script, { onload, onerror })));
}

/** The fields of a part that packing.py made, by name. */
async function unpack(part) {
  const bytes = new Uint8Array(await inflated(part).arrayBuffer());
  let start = 4 + new DataView(bytes.buffer).getUint32(0);
  const header = JSON.parse(new TextDecoder().decode(bytes.subarray(4, start)));
  const fields = new Map(header.text);
  for (const [name, count, size] of header.arrays) {
    const whole = new Uint8Array(8 * count);
    for (let plane = 0; plane < size; plane++) {
      for (let at = 0; at < count; at++) whole[8 * at + 7 - plane] = bytes[start++];
    }
    fields.set(name, new Float64Array(whole.buffer));
  }
  return fields;
}

/** Whole columns, from the parts of a table. */
async function unpackTable(parts) {
  const pieces = await Promise.all(parts.map(unpack));
  const columns = new Map();
  for (const [name, first] of pieces[0]) {
    const own = pieces.map((piece) => piece.get(name));
    if (Array.isArray(first)) {
      columns.set(name, own.flat());
      continue;
    }
    const whole = new Float64Array(own.reduce((length, one) => length + one.length, 0));
    own.reduce((start, one) => (whole.set(one, start), start + one.length), 0);
    columns.set(name, whole);
  }
  return columns;
}
