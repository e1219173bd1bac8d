// The controller's events and the lab's outages, in one list. Each figure says what it measures.

import { byId, html, milliseconds, shorten } from "./dom.js";
import { named } from "./model.js";
import { failureTitle, replay } from "./replay.js";

const KEPT = 200;
const MARKS = { down: "✕", up: "✓", failover: "↪", revert: "↩", plan: "◆", drift: "≠", lossy: "▲", error: "!" };
const CLOCK = new Intl.DateTimeFormat("en-GB", { hour: "2-digit", minute: "2-digit", second: "2-digit", fractionalSecondDigits: 2 });

export class Timeline {
  entries = []; // newest first

  addEvent(event) {
    const look = { kind: `kind-${event.kind}`, mark: MARKS[event.kind] ?? "·", text: shorten(event.text, 240) };
    if (event.kind === "failover") {
      look.text = `${event.chains.length > 4 ? `${event.chains.length} chains` : event.chains.join(", ")} moved to a backup${event.cause.length ? ` (${event.cause.join(" and ")})` : ""}. Notice to confirmed rules:`;
      look.ms = (event.confirmed - event.notified) * 1000;
    }
    this.add(`${event.time} ${event.id}`, event.time, look);
  }

  addFailures(failures) {
    for (const failure of failures) {
      this.add(`${failure.time} failure`, failure.time, { kind: "failure", mark: "»", text: failureTitle(failure), onclick: () => replay(failure) });
    }
  }

  addOutages(traffic) {
    for (const [chain, { gaps }] of named(traffic.chains)) {
      for (const { start, ms, lost } of gaps) {
        const text = `${chain} is back, ${lost} probe${lost === 1 ? "" : "s"} lost. Outage:`;
        this.add(`${start} ${chain} outage`, start + ms / 1000, { kind: "outage", mark: "▶", text, ms });
      }
    }
  }

  /** A key that is known adds nothing, unless its text is new: a failure's cause may be found later. */
  add(key, time, { kind, mark, text, ms, onclick }) {
    const known = this.entries.findIndex((entry) => entry.key === key);
    if (this.entries[known]?.text === text) return;
    if (known >= 0) this.entries.splice(known, 1)[0].row.remove();
    const row = html(
      "li",
      { class: kind },
      html("time", {}, CLOCK.format(time * 1000)),
      html("span", { "aria-hidden": true }, mark),
      html("span", {}, text),
      ms !== undefined && html("b", {}, milliseconds(ms)),
      onclick && html("button", { type: "button", class: "link", onclick }, "replay"),
    );
    const older = this.entries.findIndex((entry) => entry.time <= time);
    byId("events").insertBefore(row, this.entries[older]?.row ?? null);
    this.entries.splice(older < 0 ? this.entries.length : older, 0, { key, time, text, row });
    for (const entry of this.entries.splice(KEPT)) entry.row.remove();
  }
}
