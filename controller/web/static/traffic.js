// Each chain's traffic: the share of the lab's probes that arrive, or else packets a second by the switches' counters.

import { byId, milliseconds, rem, shorten, svg, write } from "./dom.js";
import { named, state, urgency } from "./model.js";

const SECONDS = 30;
const LANES = 4;
const BIN_SECONDS = 0.1;
const COUNTER_SECONDS = 2; // the counters are read seldom, so a shorter span would show only steps

export class Traffic {
  probes = new Map(); // by chain: bins and gaps, each by its start
  counters = new Map(); // by chain: [time, packets]
  skew = 0; // the server's clock less ours, in seconds

  now() {
    return Date.now() / 1000 + this.skew;
  }

  addProbes(traffic) {
    const old = this.probes;
    this.probes = new Map();
    const skew = traffic.now - Date.now() / 1000; // too low by however long the answer took
    this.skew = this.interval ? Math.max(this.skew, skew) : skew;
    this.interval = traffic.interval_ms;
    const oldest = traffic.now - SECONDS;
    for (const [name, trace] of named(traffic.chains)) {
      const bins = [...(old.get(name)?.bins.values() ?? []), ...trace.bins].filter(([start]) => start > oldest);
      const gaps = [...(old.get(name)?.gaps.values() ?? []), ...trace.gaps].filter((gap) => gap.start + gap.ms / 1000 > oldest);
      this.probes.set(name, {
        bins: new Map(bins.map((bin) => [bin[0], bin])),
        gaps: new Map(gaps.map((gap) => [gap.start, gap])),
      });
    }
  }

  addCounters(chains) {
    const now = this.now();
    const recent = (name) => (this.counters.get(name) ?? []).filter(([time]) => time > now - SECONDS - COUNTER_SECONDS);
    this.counters = new Map([...named(chains)].map(([name, { packets }]) => [name, [...recent(name), [now, packets]]]));
  }

  /** [time, height]. Probes give a share of those that were sent, because a sender that is late has lost nothing. */
  rates(name) {
    const probes = this.probes.get(name);
    if (probes) return [...probes.bins.values()].filter(([, sent]) => sent > 0).map(([start, sent, received]) => [start + BIN_SECONDS / 2, received / sent]);
    const samples = this.counters.get(name) ?? [];
    return samples.flatMap(([time, packets]) => {
      const before = samples.findLast(([then]) => then <= time - COUNTER_SECONDS);
      return before ? [[time, Math.max(0, packets - before[1]) / (time - before[0])]] : [];
    });
  }

  show() {
    const chart = byId("trace");
    const all = named(state.status?.chains);
    const rank = (name) => (name === state.chosen ? -1 : urgency(all.get(name).state) + (this.probes.has(name) ? 0 : 0.5));
    const shown = new Set([...all.keys()].sort((a, b) => rank(a) - rank(b)).slice(0, LANES));
    const names = [...all.keys()].filter((name) => shown.has(name));
    const [unit, now] = [rem(), this.now()];
    const [left, right, bottom] = [unit * 7.5, chart.clientWidth - unit * 4, chart.clientHeight - unit * 1.4];
    const x = (time) => right - Math.min(1, Math.max(0, now - time) / SECONDS) * (right - left);
    const ticks = (right - left > unit * 20 ? [30, 20, 10, 0] : [30, 0]).map((ago) =>
      svg("text", { x: x(now - ago), y: bottom + unit, "text-anchor": "middle" }, ago ? `${ago} s ago` : "now"),
    );
    const height = bottom / names.length;
    const lane = (name, row) => this.lane(name, { x, left, right, unit, base: height * (row + 1), height: height - unit * 0.45 });
    chart.replaceChildren(...ticks, ...names.map(lane));
    const probed = `share of probes delivered, sent every ${this.interval} ms each way; red bars are outages`;
    write(byId("traffic-source"), this.probes.has(state.chosen) ? probed : "packets entering each chain, by the switches' counters");
  }

  lane(name, { x, left, right, unit, base, height }) {
    const rates = this.rates(name);
    const probes = this.probes.get(name);
    const top = probes ? 1 : Math.max(1, ...rates.map(([, rate]) => rate));
    const points = rates.map(([time, rate]) => `${x(time).toFixed(1)},${(base - Math.min(1, rate / top) * height).toFixed(1)}`);
    const middle = base - height / 2 + unit * 0.33;
    const longestFirst = [...(probes?.gaps.values() ?? [])].sort((a, b) => b.ms - a.ms);
    const labelled = [];
    const gap = ({ start, ms }) => {
      const [from, to] = [x(start), x(start + ms / 1000)];
      const free = labelled.every((other) => Math.abs(other - from) > unit * 4.5) && labelled.push(from);
      const beside = from - left > unit * 5 ? { x: from - 5, "text-anchor": "end" } : { x: to + 7 };
      const bar = svg("rect", { x: from, y: base - height, width: Math.max(3, to - from), height });
      return svg("g", { class: "gap" }, bar, free && svg("text", { ...beside, y: middle }, milliseconds(ms)));
    };
    const lately = rates.slice(probes ? -3 : -1).filter(([time]) => time > this.now() - COUNTER_SECONDS);
    const rate = lately.reduce((sum, [, sample]) => sum + sample, 0) / lately.length;
    return svg(
      "g",
      { class: name === state.chosen ? "lane chosen" : "lane" },
      svg("text", { class: "name", x: unit * 0.8, y: middle }, shorten(name, 11)),
      svg("line", { class: "axis", x1: left, x2: right, y1: base, y2: base }),
      // Without probes, a count of nothing only means that nobody is sending.
      rates.length > 0 && (probes || rates.some(([, sample]) => sample > 0)) && [
        svg("path", { class: "delivered", d: `M${x(rates[0][0])},${base} L${points.join(" ")} V${base}` }),
        (probes ? rate >= 0 : rate >= 0.5) && svg("text", { class: "rate", x: right + unit * 0.5, y: middle }, probes ? `${Math.floor(rate * 100)} %` : `${Math.round(rate)} /s`),
      ],
      !probes && svg("text", { class: "unprobed", x: left + unit * 0.3, y: middle }, "not probed"),
      longestFirst.map(gap),
    );
  }
}
