// Talking to the console's server.

import { tokenInAddress as token } from "./token.js";

const SILENCE_MS = 5000;
const GIVE_UP_MS = 60000;
const RETRY_MS = 1000;

let clockOffset = null;

/** Unix seconds by the server's clock, which goes on running while the server is away. */
export const now = () => Date.now() / 1000 + (clockOffset ?? 0);

/** The JSON answer. Throws an Error whose message is for the operator. */
export async function get(path, query = {}) {
  let response, body;
  try {
    response = await fetch(`/api/${path}?${new URLSearchParams(query)}`, {
      headers: { Authorization: `Bearer ${token}` },
      signal: AbortSignal.timeout(2 * SILENCE_MS),
    });
    body = await response.json();
  } catch {
    throw new Error(response ? `The console answered with status ${response.status}.` : "The console does not answer.");
  }
  if (!response.ok) throw Object.assign(new Error(body.error), { status: response.status });
  return body;
}

/**
 * Calls `onFrame` a few times a second, and `onLoss` whenever the connection fails or falls silent.
 * It connects again by itself until the returned function is called. Each frame is answered with
 * `reply()`.
 */
export function feed(path, query, onFrame, onLoss, reply = () => "") {
  let socket, timer;

  function drop() {
    clearTimeout(timer);
    socket.onmessage = socket.onclose = null;
    socket.close();
  }

  function lose() {
    drop();
    timer = setTimeout(connect, RETRY_MS);
    onLoss();
  }

  // A silent connection is kept for a while: a new one starts with the whole picture, which is the
  // last thing to ask of a server that is short of time.
  function watch() {
    clearTimeout(timer);
    timer = setTimeout(() => {
      timer = setTimeout(lose, GIVE_UP_MS);
      onLoss();
    }, SILENCE_MS);
  }

  function connect() {
    const url = `ws://${location.host}/api/${path}?${new URLSearchParams(query)}`;
    socket = new WebSocket(url, ["mcgw-console", token]);
    socket.onclose = lose;
    socket.onmessage = (event) => {
      const frame = JSON.parse(event.data);
      // A frame is only ever late, so a lag says nothing about the clocks.
      const offset = frame.now - Date.now() / 1000;
      if (clockOffset === null || offset > clockOffset || offset < clockOffset - GIVE_UP_MS / 1000) clockOffset = offset;
      watch();
      socket.send(reply()); // the server makes no frame before this
      onFrame(frame);
    };
    watch();
  }

  connect();
  return drop;
}
