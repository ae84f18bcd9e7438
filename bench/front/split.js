// The relay in two processes, so that the CPU time of its Worker can be told from that of its objects.
//
// The process with `OBJECTS_URL` is the Worker in front. Its bindings are stand-ins, which carry each call over HTTP to the
// real binding in the other process. Under /forward it is a Worker that only forwards, to the whole relay over there.

import { app } from "relay";

export { Edge, Hub } from "relay";

const CALL = "bench-call";

const isBytes = (value) => value instanceof ReadableStream || value instanceof Uint8Array;

function remote(url, binding, name) {
  const describe = (call) => encodeURIComponent(JSON.stringify({ binding, name, ...call }));
  function forward(request) {
    const copy = new Request(url, request);
    copy.headers.set(CALL, describe({ method: "fetch" }));
    return fetch(copy);
  }
  /** An argument that is bytes travels as the body, and the others as JSON. */
  async function call(method, args) {
    const at = args.findIndex(isBytes);
    const headers = { [CALL]: describe({ method, at, args: at < 0 ? undefined : args.with(at, null) }) };
    return (await fetch(url, { method: "POST", headers, body: at < 0 ? JSON.stringify(args) : args[at] })).json();
  }
  const methodNamed = (method) => (method === "fetch" ? forward : (...args) => call(method, args));
  return new Proxy({}, { get: (_stub, method) => methodNamed(method) });
}

async function serveCall(request, env) {
  const { binding, name, method, at, args } = JSON.parse(decodeURIComponent(request.headers.get(CALL)));
  const object = env[binding].getByName(name);
  if (method === "fetch") return object.fetch(request);
  const given = at < 0 ? await request.json() : args.with(at, await request.bytes());
  return Response.json((await object[method](...given)) ?? null);
}

/** The relay reads its settings once for each `env`, so there must be only one. */
let frontEnv;

export default {
  fetch(request, env, ctx) {
    const { OBJECTS_URL } = env;
    if (!OBJECTS_URL) return request.headers.has(CALL) ? serveCall(request, env) : app.fetch(request, env, ctx);
    const [, path] = request.url.split("/forward");
    if (path) return fetch(OBJECTS_URL + path, request);
    const namespace = (binding) => ({ getByName: (name) => remote(OBJECTS_URL, binding, name) });
    frontEnv ??= { ...env, HUB: namespace("HUB"), EDGE: namespace("EDGE") };
    return app.fetch(request, frontEnv, ctx);
  },
};
