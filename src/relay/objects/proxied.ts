// A streamed call through the proxy is a run like any other, whose caller also gets the upstream's bytes.

import { readBounded } from "../../base/body.ts";
import { attempt, type Problem } from "../../base/errors.ts";
import { fromPortable, type Json } from "../../base/json.ts";
import { LIMITS } from "../../base/limits.ts";
import { toText } from "../../base/text.ts";
import { atMost } from "../../base/time.ts";
import { answerLike, LineRedactor, redactBytes } from "../providers/passing-on.ts";
import type { Commands, ProxyCaller } from "../runs/commands.ts";
import type { Watcher } from "../runs/reading.ts";
import type { IdempotencyKey } from "../runs/receipts.ts";
import type { StartRequest } from "../runs/requests.ts";
import type { RelayEnv } from "./env.ts";
import type { WriteSide } from "./write-side.ts";

export interface ProxyCall {
  type: "proxy";
  run: Omit<StartRequest, "body">;
  /** For this request alone. */
  headers: Record<string, string>;
  once: IdempotencyKey;
}

/** Marks an answer that is the relay's own, a `Problem` as JSON. It never leaves the Worker. */
export const PROBLEM_HEADER = "relay-problem";

/** How long an upstream has for the body of a refusal, and a caller for what is left after the end. */
const DRAIN_MS = 60_000;

const REPEATED: Problem = {
  code: "run_active",
  message: "This request has already started its run, which is never started twice. Read the run from the stream.",
};

/** A Hub's side of the proxy. */
export class HubProxy {
  readonly #writeSide: () => WriteSide;

  constructor(writeSide: () => WriteSide, _env: RelayEnv) {
    this.#writeSide = writeSide;
  }

  async fetch(call: ProxyCall, request: Request): Promise<Response> {
    return relayProxied(() => this.#writeSide().commands, call, await request.bytes());
  }
}

export async function relayProxied(commands: () => Commands, call: ProxyCall, bytes: Uint8Array): Promise<Response> {
  let answer: Response | undefined;
  const proxyCaller: ProxyCaller = {
    call: { body: bytes, headers: call.headers },
    async refused(response, secrets) {
      let body: Uint8Array | undefined;
      await atMost(
        DRAIN_MS,
        readBounded(response.body, LIMITS.requestBytes).then((read) => (body = read)),
      );
      answer = body && answerLike(response, redactBytes(body, secrets), secrets);
    },
    accepted(response, secrets) {
      const { readable, writable } = new IdentityTransformStream();
      answer = answerLike(response, readable, secrets);
      return watcherOn(writable.getWriter(), new LineRedactor(secrets));
    },
  };
  const run = { ...call.run, body: fromPortable<Json>(toText(bytes)) };
  const outcome = await attempt(() => commands().start(run, call.once, proxyCaller));
  const problem = "problem" in outcome ? outcome.problem : undefined;
  if (answer && (!problem || problem.upstreamStatus)) return answer;
  return Response.json(problem ?? REPEATED, { headers: { [PROBLEM_HEADER]: "true" } });
}

/** The run never waits for its caller. One who falls too far behind is cut off, as by a broken connection. */
function watcherOn(writer: WritableStreamDefaultWriter<Uint8Array>, redactor: LineRedactor): Watcher {
  let unsent = 0;
  let isGone = false;
  let written: Promise<unknown> = Promise.resolve();
  const drop = (): void => {
    isGone = true;
    writer.abort(new Error("The response was cut.")).catch(() => {});
  };
  const send = (bytes: Uint8Array): void => {
    unsent += bytes.length;
    if (unsent > LIMITS.proxyUnsentBytes) drop();
    else if (bytes.length) written = writer.write(bytes).then(() => (unsent -= bytes.length), drop);
  };
  return {
    write(chunk) {
      if (!isGone) send(redactor.push(chunk));
    },
    end(isWhole) {
      if (!isGone) send(redactor.flush());
      void atMost(DRAIN_MS, written).then(() => (isWhole && unsent === 0 ? writer.close().catch(drop) : drop()));
    },
  };
}
