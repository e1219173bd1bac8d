// The controller's events and the lab's outages, in one list. Each figure says what it measures.

import { byId, html, milliseconds, shorten } from "./dom.js";
import { named } from "./model.js";

const KEPT = 200;
const MARKS = { down: "✕", up: "✓", failover: "↪", revert: "↩", plan: "◆", drift: "≠", lossy: "▲", error: "!" };
const CLOCK = new Intl.DateTimeFormat("en-GB", { hour: "2-digit", minute: "2-digit", second: "2-digit", fractionalSecondDigits: 2 });

export class Timeline {
  entries = []; // newest first

  /** With `replay`, the row has a button that steps through the failure. */
  addEvent(event, replay) {
    const look = { kind: `kind-${event.kind}`, mark: MARKS[event.kind] ?? "·", text: shorten(event.text, 240), replay };
    if (event.kind === "failover") {
      const how = event.by === "switch" ? "carried by the switches, then moved" : "moved";
      look.text = `${event.chains.length > 4 ? `${event.chains.length} chains` : event.chains.join(", ")} ${how} to a backup. Notice to confirmed rules:`;
      look.ms = (event.confirmed - event.notified) * 1000;
    }
    this.add(`${event.time} ${event.id}`, event.time, look);
  }

  addOutages(traffic) {
    for (const [chain, { gaps }] of named(traffic.chains)) {
      for (const { start, ms, lost } of gaps) {
        const text = `${chain} is back, ${lost} probe${lost === 1 ? "" : "s"} lost. Outage:`;
        this.add(`${start} ${chain} outage`, start + ms / 1000, { kind: "outage", mark: "▶", text, ms });
      }
    }
  }

  add(key, time, { kind, mark, text, ms, replay }) {
    if (this.entries.some((entry) => entry.key === key)) return;
    const row = html(
      "li",
      { class: kind },
      html("time", {}, CLOCK.format(time * 1000)),
      html("span", { "aria-hidden": true }, mark),
      html("span", {}, text),
      ms !== undefined && html("b", {}, milliseconds(ms)),
      replay && html("button", { type: "button", class: "link", onclick: replay }, "replay"),
    );
    const older = this.entries.findIndex((entry) => entry.time <= time);
    byId("events").insertBefore(row, this.entries[older]?.row ?? null);
    this.entries.splice(older < 0 ? this.entries.length : older, 0, { key, time, row });
    for (const entry of this.entries.splice(KEPT)) entry.row.remove();
  }
}
