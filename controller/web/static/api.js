// Talking to the server.

const POLL_MS = 250;

/** The token comes in the fragment, which no request carries, and leaves the address bar at once. */
export function takeToken() {
  const given = new URLSearchParams(location.hash.slice(1)).get("token");
  if (given) {
    sessionStorage.setItem("token", given);
    history.replaceState(null, "", location.pathname);
  }
}

/** The answer's JSON. A refusal is thrown, with the server's reason as its message. */
export async function request(method, path, body) {
  const headers = { "Content-Type": "application/json", Authorization: `Bearer ${sessionStorage.getItem("token") ?? ""}` };
  const response = await fetch(`api/${path}`, { method, headers, body: JSON.stringify(body) }).catch(() => {
    throw new Error("the controller cannot be reached");
  });
  const answer = await response.json().catch(() => ({ error: response.statusText }));
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

export const get = (path) => request("GET", path);

export const chainPath = (name) => `chains/${encodeURIComponent(name)}`;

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
