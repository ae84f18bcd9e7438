// The two halves of a reverse proxy before a loopback server.

import { request } from "node:http";
import { connect } from "node:net";
import { buffer } from "node:stream/consumers";

/** Passes a request and its response on as they come, unless the options say otherwise. */
export function forward(incoming, outgoing, url, { headers = incoming.headers, body, holdsResponses }: any = {}) {
  const onward = request(url + incoming.url, { method: incoming.method, headers, agent: false });
  onward.on("error", () => outgoing.destroy());
  outgoing.on("close", () => onward.destroy());
  onward.on("response", async (answer) => {
    outgoing.writeHead(answer.statusCode, { ...answer.headers, connection: "keep-alive" });
    if (holdsResponses) outgoing.end(await buffer(answer).catch(() => ""));
    else answer.on("error", () => outgoing.destroy()).pipe(outgoing);
  });
  if (body) onward.end(body);
  else incoming.pipe(onward);
}

/** Passes a WebSocket on. */
export function tunnel(incoming, near, url) {
  const far = connect(Number(new URL(url).port), "127.0.0.1");
  const lines = Object.entries(incoming.headers).map(([name, value]) => `${name}: ${value}\r\n`);
  far.write(`GET ${incoming.url} HTTP/1.1\r\n${lines.join("")}\r\n`);
  for (const [from, to] of [
    [near, far],
    [far, near],
  ]) {
    from.on("error", () => to.destroy()).pipe(to);
  }
}
