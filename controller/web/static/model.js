// What the page knows, and what follows from it. Names are users' text, so they are keys of Maps.

export const named = (object) => new Map(Object.entries(object ?? {}));

export const state = {
  status: null,
  stale: null, // {why, seconds}, while the status is not fresh
  topology: null,
  plan: null,
  definitions: new Map(),
  functions: new Map(),
  failures: [],
  lab: { attached: false, failed: {} },
  mayChange: false, // whether the server accepts our token
  chosen: null, // the name of the chain on the map
  view: null, // what the side panel shows; see panel.js
  drafts: new Map(), // the views whose forms have been typed in, by their `draft`
  search: "",
};

/** Call after changing `state`. The page is then drawn again, once however many calls there were. */
export const changed = () => dispatchEvent(new Event("state"));

const URGENCY = ["down", "unknown", "degraded"];
export const urgency = (name) => (URGENCY.includes(name) ? URGENCY.indexOf(name) : URGENCY.length);

/** `link:a,b` as ["link", "a,b"]. */
export const parts = (element) => element.split(/:(.*)/s).slice(0, 2);

const linksOf = (route) => route.legs.flatMap((leg) => leg.links);
const hopsOf = (route) => route.legs.flatMap((leg) => leg.links.map((link, at) => ({ link, from: leg.nodes[at] })));
const pathOf = (route) => [...hopsOf(route).map(({ from }) => from), route.legs.at(-1).nodes.at(-1)];
const isTaken = (route, now) => String([route.instances, pathOf(route)]) === String([now.instances, now.path]);

/** Every link, switch, server and instance that a route needs. */
export function elementsOf(route, plan) {
  const instances = route.instances.flatMap((name) => [`instance:${name}`, `server:${plan.instances[name].node}`]);
  return [...linksOf(route).map((link) => `link:${link}`), ...pathOf(route).map((node) => `switch:${node}`), ...instances];
}

/** The links along a path that is none of the plan's routes: a detour, or a traced packet's path. */
export function hopsAlong(path, down) {
  const links = [...named(state.topology?.links)].filter(([link]) => !down.has(`link:${link}`));
  return path.slice(1).flatMap((to, at) => {
    const from = path[at];
    const found = links.find(([, { a, b }]) => (a === from && b === to) || (a === to && b === from));
    return found ? [{ link: found[0], from }] : [];
  });
}

/** What the controller has seen fail, and what the lab has broken, even if the controller is frozen. */
export const broken = () => new Set([...(state.status?.down ?? []), ...Object.values(state.lab.failed).flat()]);

/** It differs whenever the answer to a dry run or a trace may. */
export function networkVersion() {
  const { generation, down, lossy, drained } = state.status ?? {};
  return JSON.stringify([generation, down, lossy, drained, Boolean(state.stale)]);
}

/** A chain as the map draws it. `now` has the `path` and `instances` in use, both `routes` of a hitless chain, or `lanes`. */
export function drawn(name, now, wholePlan, down) {
  const plan = wholePlan && Object.hasOwn(wholePlan.chains, name) ? wholePlan.chains[name] : undefined;
  const routes = plan?.routes ?? [];
  // The plan and the status are fetched apart, so the route is found by its content and not by its number.
  const ways = (now.routes ?? now.lanes ?? [now]).map((way) => ({ ...way, route: routes.find((candidate) => isTaken(candidate, way)) }));
  const inUse = ways.filter(({ route }) => !now.routes || !route || !elementsOf(route, wholePlan).some((element) => down.has(element)));
  const pools = named(plan?.pools);
  const active = new Set(inUse.flatMap((way) => way.instances).flatMap((instance) => [instance, ...(pools.get(instance) ?? [])]));
  const describe = (instance) => {
    const { node } = wholePlan.instances[instance];
    const failed = [`instance:${instance}`, `server:${node}`, `switch:${node}`].some((element) => down.has(element));
    return { name: instance, node, role: failed ? "failed" : active.has(instance) ? "active" : "standby" };
  };
  return {
    name,
    now,
    plan,
    nodes: inUse.flatMap(({ path }) => path),
    ends: plan?.path.length ? [plan.path[0], plan.path.at(-1)] : [],
    hops: inUse.flatMap(({ route, path }) => (route ? hopsOf(route) : hopsAlong(path, down))),
    backups: routes.filter((other) => !ways.some(({ route }) => route === other)).map((other) => ({ links: linksOf(other), path: pathOf(other) })),
    stages: (plan?.stages ?? []).map((stage) => stage.map(describe)),
  };
}

/** A chain of a plan that is only previewed: on the first route that avoids these elements, or on both if hitless. */
export function planned(name, plan, avoided, definition = state.definitions.get(name)?.definition) {
  const placed = named(plan.chains).get(name);
  const waysOf = (routes = []) =>
    routes.filter((route) => !elementsOf(route, plan).some((element) => avoided.has(element))).map((route) => ({ path: pathOf(route), instances: route.instances }));
  const routes = waysOf(placed?.routes);
  const lanes = waysOf(placed?.lanes?.map((number) => placed.routes[number]));
  const now = { path: [], instances: [], ...routes[0], ...(definition?.protection === "hitless" && { routes }), ...(lanes.length && { lanes }) };
  return drawn(name, now, plan, broken());
}

/** Everything about each chain: those in trouble first, then in the scenario's order. */
export function chains() {
  const down = broken();
  const aged = (now) => (state.stale ? { ...now, state: "stale", reason: `was ${now.state} ${state.stale.seconds} s ago` } : now);
  return [...named(state.status?.chains)]
    .sort(([, a], [, b]) => urgency(a.state) - urgency(b.state))
    .map(([name, now]) => ({ ...drawn(name, aged(now), state.plan, down), definition: state.definitions.get(name)?.definition }));
}

export const hosts = () => state.status?.hosts ?? [];
export const hostName = (host) => host.name || host.ipv4 || host.addresses?.[0] || host.mac;

/** An element or a failure in words: `link:a,b` is "link a – b". */
export function inWords(element) {
  const [kind, name] = parts(element);
  const link = named(state.topology?.links).get(name);
  const host = kind === "host" && hosts().find(({ mac }) => mac === name);
  const which = link ? `${link.a} – ${link.b}${link.number > 1 ? ` #${link.number}` : ""}` : host ? hostName(host) : name;
  return which ? `${kind.replace("-", " ")} ${which}` : kind;
}

/** A percentage with three figures of its shortfall, rounded down so as not to promise more. */
export function percent(share) {
  if (share >= 1) return "100 %";
  const digits = Math.min(10, Math.max(0, Math.ceil(-Math.log10(1 - share))));
  return `${Math.floor(share * 100 * 10 ** digits + 1e-6) / 10 ** digits} %`;
}
