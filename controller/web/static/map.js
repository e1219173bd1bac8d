// The network, with the chosen chain's routes and instances. An id on the map is the element's own name.

import { byId, rem, shorten, write } from "./dom.js";
import { along, freeBox, leastCovered, towards } from "./geometry.js";
import { mapStyle } from "./map-style.js";
import { hostName, hosts, inWords, named, state } from "./model.js";

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const ZOOMS = { "+": 1.4, "=": 1.4, "-": 1 / 1.4, 0: 0 };
const ROOMY = 110; // switches; a larger network is drawn larger than the window, and zoomed out
const NARROW = 600; // pixels; on a phone the network is turned on its side, to use the height
const MOST_HOSTS = 3; // at one switch; more are drawn as one
const NAMED_HOSTS = 30; // switches; in a larger network a host is a dot, and is named when pointed at
const centre = (element) => (element.isEdge() ? element.midpoint() : element.position());

export class NetworkMap {
  /** `inspect` is called with the element that is clicked. */
  constructor(inspect) {
    this.inspect = (id) => inspect(this.cy.$id(id).data("opens") ?? id);
    this.box = byId("map");
    this.ruler = document.createElement("canvas").getContext("2d");
    this.cy = cytoscape({
      container: this.box,
      autoungrabify: true,
      autounselectify: true,
      boxSelectionEnabled: false,
      maxZoom: 4,
      pixelRatio: Math.max(2, devicePixelRatio), // labels blur at 1
    });
    this.cy.on("tap", "node, edge", ({ target }) => this.inspect(target.id()));
    this.cy.on("mouseover", "node, edge", ({ target }) => this.point(target.id()));
    this.cy.on("mouseout", "node, edge", () => this.point(null));
    this.box.addEventListener("keydown", (event) => this.press(event));
    for (const leaving of ["blur", "mouseleave"]) this.box.addEventListener(leaving, () => this.point(null));
    new ResizeObserver(() => this.shown && this.show(...this.shown)).observe(this.box);
  }

  /** `chosen` is drawn in full, and the other `chains` faintly. `down` is crossed out, and `selected` is ringed. */
  show(chains, chosen, down, selected, plan) {
    this.shown = [chains, chosen, down, selected, plan];
    if (!state.topology || !this.box.clientHeight) return;
    const frame = JSON.stringify([Object.keys(state.topology.nodes), this.box.clientWidth, this.box.clientHeight]);
    const withHosts = state.topology.discovered;
    const network = JSON.stringify([state.topology, frame, withHosts && hosts().map((host) => [host.node, host.mac, hostName(host)])]);
    const used = [...new Set(chains.flatMap(({ hops }) => hops.map(({ link }) => link)))];
    const route = chosen && [chosen.hops, chosen.nodes, chosen.ends, chosen.stages, chosen.backups];
    const marks = JSON.stringify([network, used, route, [...down], state.status.drained, state.status.lossy]);
    if (network !== this.network) {
      this.drawNetwork(frame === this.frame);
      if (withHosts) this.drawHosts();
    }
    if (marks !== this.marks) {
      this.cy.batch(() => {
        this.mark(new Set(used), chosen, down);
        this.drawInstances(chosen, down, plan);
      });
    }
    Object.assign(this, { frame, network, marks });
    this.cy.elements(".selected").difference(this.cy.$id(selected ?? "").addClass("selected")).removeClass("selected");
    this.point(this.pointed);
  }

  drawNetwork(keepView) {
    const nodes = named(state.topology.nodes);
    const isNarrow = this.box.clientWidth < NARROW;
    const scale = Math.max(1, Math.sqrt(nodes.size / (isNarrow ? ROOMY / 4 : ROOMY)));
    const [w, h] = [this.box.clientWidth * scale, this.box.clientHeight * scale];
    const isSmall = nodes.size <= 25 && !isNarrow;
    this.size = rem() * (isSmall ? 0.95 : 0.85);
    this.world = { x: w / 2, y: h / 2, w, h };
    const margins = isNarrow ? [3.2, 4.5, 7] : [isSmall ? 6.2 : 4.5, 2.6, 2.8]; // they leave room for instances
    const [side, top, bottom] = margins.map((margin) => margin * this.size);
    const place = (x, y) => ({ x: side + x * (w - 2 * side), y: top + y * (h - top - bottom) });
    const position = ([x, y]) => (isNarrow ? place(y, x) : place(x, 1 - y));
    this.cy.resize().elements().remove();
    this.cy.style(mapStyle(this.size));
    this.cy.add([
      ...[...nodes].map(([name, node]) => ({
        data: { id: `switch:${name}`, name, label: shorten(name, 16), server: node.cpu > 0 },
        classes: "switch",
        position: position(node.layout),
      })),
      ...[...named(state.topology.links)].map(([name, { a, b }]) => ({
        data: { id: `link:${name}`, name, a, source: `switch:${a}`, target: `switch:${b}` },
        classes: "link",
      })),
    ]);
    this.raiseCrowdedLabels();
    this.cy.minZoom(1 / scale);
    if (!keepView) this.zoom(0);
  }

  /** A label goes under its switch, or above it if it would run into another. */
  raiseCrowdedLabels() {
    const nodes = this.cy.nodes().toArray();
    const places = nodes.map((node) => [false, true].map((above) => this.labelBox(node, above)));
    const switches = nodes.map((node) => ({ ...node.position(), w: this.size * 1.3, h: this.size * 1.3 }));
    leastCovered(places, switches).forEach((above, at) => above && nodes[at].data("above", true));
  }

  labelBox(node, above) {
    const { x, y } = node.position();
    return { x, y: y + this.size * (above ? -1.5 : 1.5), w: this.width(node.data("label")), h: this.size * 1.2, weight: 4 };
  }

  /** Beside their switches. A declared network has a host at every switch, which would only be clutter. */
  drawHosts() {
    const lines = this.cy.edges().toArray().flatMap((edge) => along(edge.source().position(), edge.target().position(), this.size, 0.7));
    const taken = [...this.obstacles(), ...lines];
    const dots = this.cy.nodes().length > NAMED_HOSTS;
    for (const home of this.cy.nodes().toArray()) {
      const here = hosts().filter(({ node }) => node === home.data("name"));
      const several = [{ id: `hosts:at ${home.data("name")}`, label: `${here.length} hosts`, opens: home.id() }];
      const chips = here.length > MOST_HOSTS ? several : here.map((host) => ({ id: `host:${host.mac}`, label: shorten(hostName(host), 16) }));
      for (const data of chips.filter(({ id }) => this.cy.$id(id).empty())) {
        const [width, height] = dots ? [this.size * 0.7, this.size * 0.7] : [this.width(data.label) + this.size * 0.5, this.size * 1.3];
        const box = freeBox(home.position(), width, height, this.size * (dots ? 0.9 : 1.3), taken, this.world);
        taken.push({ ...box, weight: 4 });
        this.cy.add({ data: { ...data, width, height }, position: { x: box.x, y: box.y }, classes: dots ? "host dot" : "host" });
        this.cy.add({ data: { id: `cable:${data.id}`, source: home.id(), target: data.id }, classes: "cable" });
      }
    }
  }

  mark(used, chosen, down) {
    const drained = new Set(state.status.drained);
    const set = (element, flags) => element.classes(Object.keys(flags).filter((flag) => flags[flag]));
    this.cy.elements(".instance, .tether").remove();
    for (const node of this.cy.nodes(".switch")) {
      const { name, server } = node.data();
      const failed = down.has(node.id());
      const end = chosen?.ends.includes(name);
      set(node, { switch: true, server, active: chosen?.nodes.includes(name), end, failed });
      const note = state.status.lossy?.includes(node.id()) ? " (lossy)" : drained.has(node.id()) ? " (drained)" : drained.has(`server:${name}`) ? " (server drained)" : "";
      node.data("label", `${failed ? "✕ " : ""}${shorten(name, 16)}${note}`);
    }
    for (const edge of this.cy.edges(".link")) {
      const { name, a } = edge.data();
      const hops = chosen?.hops.filter(({ link }) => link === name) ?? [];
      set(edge, {
        link: true,
        other: used.has(name),
        backup: chosen?.backups.some(({ links }) => links.includes(name)),
        active: hops.length > 0,
        forward: hops.some(({ from }) => from === a),
        backward: hops.some(({ from }) => from !== a),
        drained: drained.has(edge.id()),
        lossy: state.status.lossy?.includes(edge.id()),
        failed: down.has(edge.id()),
      });
    }
  }

  /** Beside each switch, a stack: the chosen chain's instances there, and whatever there has failed. */
  drawInstances(chosen, down, plan) {
    const stacks = new Map();
    const put = (node, id, label, role) => {
      if (!stacks.has(node)) stacks.set(node, new Map());
      stacks.get(node).set(id, { label: `${role === "failed" ? "✕ " : ""}${shorten(label, 16)}`, role });
    };
    for (const { name, node, role } of chosen?.stages.flat() ?? []) put(node, `instance:${name}`, name, role);
    for (const [name, { node }] of named(plan?.instances)) {
      if (down.has(`instance:${name}`) && !down.has(`server:${node}`) && !down.has(`switch:${node}`)) {
        put(node, `instance:${name}`, name, "failed");
      }
    }
    for (const node of named(state.topology.nodes).keys()) {
      if (down.has(`server:${node}`)) put(node, `server:${node}`, "server", "failed");
    }
    const taken = this.obstacles();
    const height = this.size * 1.5;
    for (const [node, stack] of stacks) {
      const home = this.cy.$id(`switch:${node}`);
      if (home.empty()) continue;
      const width = Math.max(...[...stack.values()].map(({ label }) => this.width(label))) + this.size * 0.6;
      const step = height * 1.14;
      const box = freeBox(home.position(), width, step * stack.size, this.size * 1.1, taken, this.world);
      taken.push({ ...box, weight: 4 });
      const chips = this.cy.add(
        [...stack].map(([id, { label, role }], row) => ({
          data: { id, label, role, node, width, height },
          position: { x: box.x, y: box.y - box.h / 2 + step * (row + 0.5) },
          classes: ["instance", role],
        })),
      );
      const nearest = chips.min((chip) => Math.abs(chip.position("y") - home.position("y"))).ele;
      this.cy.add({ data: { id: `tether:${node}`, source: home.id(), target: nearest.id() }, classes: "tether" });
    }
  }

  obstacles() {
    const { size } = this;
    const hostBoxes = this.cy.nodes(".host").map((host) => ({ ...host.position(), w: host.data("width"), h: host.data("height"), weight: 4 }));
    const nodes = this.cy.nodes(".switch").map((node) => [{ ...node.position(), w: size * 1.7, h: size * 1.7, weight: 4 }, this.labelBox(node, node.data("above"))]);
    const lines = this.cy
      .edges(".active, .backup, .failed")
      .map((edge) => along(edge.source().position(), edge.target().position(), size, 0.7));
    return [...nodes, ...lines, hostBoxes].flat();
  }

  width(text) {
    this.ruler.font = `bold ${this.size * 0.92}px ${getComputedStyle(this.box).fontFamily}`;
    return this.ruler.measureText(text).width;
  }

  /** Highlight an element, and say what it is. */
  point(id) {
    const element = this.cy.$id(id ?? "");
    this.pointed = element.nonempty() ? id : null;
    this.cy.elements(".pointed").difference(element).removeClass("pointed");
    element.addClass("pointed");
    this.box.classList.toggle("clickable", Boolean(this.pointed));
    if (!this.pointed) return write(byId("pointed"), "");
    const where = element.data("node") && id.startsWith("instance:") ? ` at ${element.data("node")}` : "";
    const role = ["failed", "lossy", "drained", "active", "backup", "standby"].find((name) => element.hasClass(name));
    write(byId("pointed"), `${inWords(id)}${where}${role ? `: ${role}` : ""}. Click or press Enter to inspect it.`);
  }

  press(event) {
    if (event.ctrlKey || event.metaKey || event.altKey || !this.world) return;
    if (event.key in ARROWS) this.move(ARROWS[event.key]);
    else if (event.key in ZOOMS) this.zoom(ZOOMS[event.key]);
    else if (["Enter", " "].includes(event.key) && this.pointed && !event.repeat) this.inspect(this.pointed);
    else return;
    event.preventDefault();
  }

  move(direction) {
    const all = this.cy.elements().not(".tether, .cable").toArray();
    const start = all.find((element) => element.hasClass("end")) ?? all[0];
    const next = this.pointed ? all[towards(centre(this.cy.$id(this.pointed)), direction, all.map(centre))] : start;
    if (!next) return;
    this.point(next.id());
    const [{ x, y }, view] = [centre(next), this.cy.extent()];
    if (x < view.x1 || x > view.x2 || y < view.y1 || y > view.y2) this.cy.center(next);
  }

  /** By a factor, about the element pointed at; 0 shows the whole network. */
  zoom(factor) {
    const level = this.cy.zoom() * factor;
    if (level <= this.cy.minZoom()) this.cy.viewport({ zoom: this.cy.minZoom(), pan: { x: 0, y: 0 } });
    else this.cy.zoom({ level, position: this.pointed ? centre(this.cy.$id(this.pointed)) : this.world });
  }
}
