// Talking to the server.

const POLL_MS = 250;
const READ_MS = 30000; // then a read is given up, so that polling goes on after a connection has hung

/** A request that was refused, or never answered. */
export class Unanswered extends Error {}

/** The token comes in the fragment, which no request carries, and leaves the address bar at once. */
export function takeToken() {
  const given = new URLSearchParams(location.hash.slice(1)).get("token");
  if (given) {
    sessionStorage.setItem("token", given);
    history.replaceState(null, "", location.pathname);
  }
}

/** The answer's JSON. A refusal is thrown, with the server's reason as its message, and its `status`. */
export async function request(method, path, body, etag) {
  const headers = { "Content-Type": "application/json", Authorization: `Bearer ${sessionStorage.getItem("token") ?? ""}` };
  if (etag) headers["If-Match"] = etag;
  const signal = method === "GET" ? AbortSignal.timeout(READ_MS) : null;
  const response = await fetch(`api/${path}`, { method, headers, body: JSON.stringify(body), signal }).catch(() => {
    throw new Unanswered("the controller cannot be reached");
  });
  const answer = await response.json().catch(() => null);
  if (!response.ok || !answer) throw Object.assign(new Unanswered(answer?.error ?? "the answer was cut short"), { status: response.status });
  return answer;
}

export const get = (path) => request("GET", path);

export const pathOf = (noun, name) => `${noun}s/${encodeURIComponent(name)}`;

/** Run `step` again and again while the page is visible, never twice at once. */
export async function poll(step, pause = POLL_MS) {
  for (;;) {
    if (!document.hidden) await step().catch(reportError);
    await new Promise((resolve) => setTimeout(resolve, pause));
  }
}

/** Every event from the first. After a break it starts from the first again, as the controller may be a new one. */
export function streamEvents(onEvent) {
  const stream = new EventSource("api/events/stream");
  stream.onmessage = (message) => onEvent(JSON.parse(message.data));
  stream.onerror = () => {
    stream.close();
    setTimeout(() => streamEvents(onEvent), 1000);
  };
}
