// Passes a call of the proxy on to its upstream, without logging it.
//
// An object does this and not the Worker, because the answer's text has to be searched for credentials, and the Worker has
// too little CPU time for that. A Hub passes on the calls that it has read and found to be no run. A call that cannot be
// one, such as an upload, goes to an Edge, so that it costs the stream's subscribers nothing.

import { readBounded } from "../../base/body.ts";
import { attempt, type Problem, RelayError } from "../../base/errors.ts";
import { KiB, LIMITS, MiB } from "../../base/limits.ts";
import type { Vars } from "../../base/settings.ts";
import { answerPassedOn } from "../providers/passing-on.ts";
import { throughProxy, uploadUrl } from "../providers/sdk-paths.ts";
import { upstreamNamed } from "../providers/upstreams.ts";
import { Upstream } from "../upstream/upstream.ts";
import { beneath } from "../upstream/urls.ts";
import type { ProxyCall } from "./proxied.ts";

/** Marks an answer that is the relay's own, a `Problem` as JSON. It never leaves the Worker. */
export const PROBLEM_HEADER = "relay-problem";

/** With `false` in a request, the call is to be passed on. In a response, it was. */
export const LOG_HEADER = "relay-log";

/** Left to itself, the runtime hands a body over in pieces of a few KiB, and each piece costs about the same. */
const COPY_BYTES = 256 * KiB;

export const answerProblem = (problem: Problem): Response =>
  Response.json(problem, { headers: { [PROBLEM_HEADER]: "true" } });

export async function passOnUnread(call: ProxyCall, request: Request, vars: Vars): Promise<Response> {
  return asUnlogged(async () =>
    call.isUpload ? upload(call, request, vars) : send(call, await bodyOf(request), vars),
  );
}

export const passOn = (call: ProxyCall, body: Uint8Array, vars: Vars): Promise<Response> =>
  asUnlogged(() => send(call, body, vars));

export async function bodyOf({ body }: Pick<Request, "body">): Promise<Uint8Array> {
  const bytes = await readBounded(body, LIMITS.requestBytes);
  if (!bytes) throw tooLarge(LIMITS.requestBytes);
  return bytes;
}

const tooLarge = (limit: number): RelayError =>
  new RelayError("body_too_large", `This body may have ${limit / MiB} MiB through the proxy.`);

async function asUnlogged(work: () => Promise<Response>): Promise<Response> {
  const outcome = await attempt(work);
  const response = "problem" in outcome ? answerProblem(outcome.problem) : outcome.value;
  response.headers.set(LOG_HEADER, "false");
  return response;
}

/** An upload is never held in memory. One that states its length passes without any code running for its chunks. */
async function upload(call: ProxyCall, { body, headers }: Request, vars: Vars): Promise<Response> {
  const length = headers.get("content-length");
  if (Number(length) > LIMITS.uploadBytes) throw tooLarge(LIMITS.uploadBytes);
  if (length !== null || !body) return send(call, body ?? undefined, vars);
  const { readable, writable } = new IdentityTransformStream();
  const broken = new AbortController();
  // The runtime ends a request in good order when its body fails, and the upstream would keep half a file as a whole one.
  copyBounded(body, writable).catch((error) => broken.abort(error));
  return send(call, readable, vars, broken.signal).catch((error) => {
    throw broken.signal.reason instanceof RelayError ? broken.signal.reason : error;
  });
}

async function copyBounded(from: ReadableStream<Uint8Array>, to: WritableStream<Uint8Array>): Promise<void> {
  const [reader, writer] = [from.getReader({ mode: "byob" }), to.getWriter()];
  let buffer = new ArrayBuffer(COPY_BYTES);
  for (let length = 0; length <= LIMITS.uploadBytes; ) {
    const { done, value } = await reader.read(new Uint8Array(buffer));
    if (done) return writer.close();
    length += value.length;
    if (length <= LIMITS.uploadBytes) await writer.write(value);
    buffer = value.buffer;
  }
  throw tooLarge(LIMITS.uploadBytes);
}

async function send(
  call: ProxyCall,
  body: Uint8Array | ReadableStream | undefined,
  vars: Vars,
  signal?: AbortSignal,
): Promise<Response> {
  const { run, method = "POST", headers, proxyUrl = "" } = call;
  const config = upstreamNamed(vars, run.upstream);
  const upstream = new Upstream(config, vars, run.headers);
  const url = call.isUpload ? uploadUrl(config.url, run.path) : beneath(config.url, run.path);
  const isEmpty = body instanceof Uint8Array && body.length === 0;
  const response = await upstream.fetch({ method, url, headers, body: isEmpty ? undefined : body }, signal);
  const relink = (link: string): string => throughProxy(link, config.url, proxyUrl);
  return answerPassedOn(response, { pathname: url.pathname, secrets: upstream.secrets, relink });
}
