// Line icons on a grid of 16. Each state has a shape of its own, so that colour is never the only sign.

import { svg } from "./dom.js";

const RING = "M2 8a6 6 0 1 0 12 0A6 6 0 1 0 2 8";

const PATHS = {
  idle: "M4.5 8a3.5 3.5 0 1 0 7 0a3.5 3.5 0 1 0-7 0",
  running: "M1.5 8h3l2-5 3 10 2-5h3",
  waiting: `${RING}M8 4.8V8l2.2 1.4`,
  paused: "M5.5 3.5v9M10.5 3.5v9",
  error: "M8 2 1.5 13.5h13zM8 6.5v3M8 11.5v.1",
  done: "M3 8.5l3.3 3.3L13 4.7",
  stopped: `${RING}M3.8 3.8l8.4 8.4`,
  play: "M4.5 3v10l8.5-5z",
  send: "M14 2 2 7l5 2 2 5zM14 2 7 9",
  reload: "M13.3 9.5A5.5 5.5 0 1 1 12.5 4.8M13 1.8v3.4H9.6",
  close: "M4 4l8 8M12 4l-8 8",
  plus: "M8 3v10M3 8h10",
  minus: "M3 8h10",
  fit: "M2.5 6V2.5H6M10 2.5h3.5V6M13.5 10v3.5H10M6 13.5H2.5V10",
  theme: `${RING}M8 2v12M8 5h5M8 8h6M8 11h5`,
  help: `${RING}M6.2 6.4C6.4 4.2 9.8 4.3 9.8 6.4c0 1.3-1.8 1.3-1.8 2.7M8 11.3v.1`,
  inbox: "M2 9l2-6h8l2 6v4H2zM2 9h3.5l1 1.8h3l1-1.8H14",
  threads: "M2.5 4h11M2.5 8h11M2.5 12h7",
  flow: "M1.5 6h4v4h-4zM10.5 2h4v4h-4zM10.5 10h4v4h-4zM5.5 8H8M10.5 4H8v8h2.5",
  key: "M2 11a3 3 0 1 0 6 0a3 3 0 1 0-6 0M7.2 8.8 13.5 2.5M11.5 4.5l2 2",
  leave: "M6.5 2.5h-4v11h4M6.5 8H14M11 5l3 3-3 3",
  copy: "M5.5 5.5h8v8h-8zM10.5 3V2.5h-8v8H3",
  terminal: "M3 4.5 6.5 8 3 11.5M8.5 12H13",
};

export function icon(name, props = {}) {
  const frame = { class: "icon", viewBox: "0 0 16 16", width: 16, height: 16, "aria-hidden": "true" };
  return svg("svg", { ...frame, ...props }, svg("path", { d: PATHS[name] }));
}
