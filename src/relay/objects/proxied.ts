// A Hub's side of the proxy. It reads each POST that may ask for a stream, and `proxy-rule.ts` says what that call is to
// the stream's run. A call that becomes a run is a run like any other, whose caller also gets the upstream's bytes.

import { attempt, type Problem, RelayError } from "../../base/errors.ts";
import { type Json, obj, parseExact, TOO_DEEP } from "../../base/json.ts";
import { KiB, LIMITS } from "../../base/limits.ts";
import { exceedsBytes, joinBytes, toBytes, toText } from "../../base/text.ts";
import { sleep } from "../../base/time.ts";
import { exactEvent } from "../log/entry.ts";
import { allStreaming } from "../normalize/open-responses.ts";
import { PROTOCOLS } from "../providers/registry.ts";
import { asksForStream, protocolFor } from "../providers/requests.ts";
import { mayMoveRun } from "../providers/sdk-paths.ts";
import { outlineOf, type RequestOutline } from "../providers/sdk-requests.ts";
import { upstreamNamed } from "../providers/upstreams.ts";
import { fingerprintOf, type IdempotencyKey } from "../runs/receipts.ts";
import { answeredBy, type StartRequest } from "../runs/requests.ts";
import { WAITS } from "../runs/schedule.ts";
import { beneath } from "../upstream/urls.ts";
import type { RelayEnv } from "./env.ts";
import { SdkCaller } from "./proxy-caller.ts";
import { answerProblem, bodyOf, PROBLEM_HEADER, passOn } from "./proxy-pass.ts";
import { carriesOn, isSameAgent, mayFollow, type ProxyScene, verdictOn } from "./proxy-rule.ts";
import type { WriteSide } from "./write-side.ts";

/** The optional fields are absent in a call from a Worker of an earlier release, which sends only streamed POSTs. */
export interface ProxyCall {
  type: "proxy";
  run: Omit<StartRequest, "body">;
  /** For this request alone. */
  headers: Record<string, string>;
  /** The Worker does not read the body, so the Hub adds the fingerprint. */
  once: IdempotencyKey;
  method?: string;
  isUpload?: boolean;
  /** The caller's address for the upstream's URL. */
  proxyUrl?: string;
}

/** Begins a key that the relay has made up for a call. No header's value holds a line break. */
export const OWN_KEY = "proxy\n";

const REPEATED: Problem = {
  code: "run_active",
  message: "This request has already started its run, which is never started twice. Read the run from the stream.",
};

const LOOK_AGAIN_MS = 20;

export class HubProxy {
  readonly #writeSide: () => WriteSide;
  readonly #env: RelayEnv;
  /** Of the latest call that was logged. It is forgotten when the Hub sleeps, which it does not during a response. */
  #caller: SdkCaller | undefined;

  constructor(writeSide: () => WriteSide, env: RelayEnv) {
    this.#writeSide = writeSide;
    this.#env = env;
  }

  async fetch(call: ProxyCall, request: Request): Promise<Response> {
    const outcome = await attempt(() => this.#serve(call, request));
    return "problem" in outcome ? answerProblem(outcome.problem) : outcome.value;
  }

  async #serve(call: ProxyCall, request: Request): Promise<Response> {
    const bytes = await bodyOf(request);
    const config = upstreamNamed(this.#env, call.run.upstream);
    const url = beneath(config.url, call.run.path);
    const body = await jsonIn(bytes, call.headers["content-encoding"]);
    const asked = { method: "POST", url, body };
    if (asksForStream(asked) && !this.#writeSide().followed) {
      const outline = outlineOf(body, protocolFor(asked, config.dialect));
      const caller = new SdkCaller({ body: bytes, headers: call.headers }, outline);
      const answer = await this.#relay({ ...call.run, body }, await keyOf(call.once, url, bytes), caller);
      return answer ?? passOn(call, bytes, this.#env);
    }
    const response = await passOn(call, bytes, this.#env);
    // The caller's call has had its effect, so it gets its answer even if the stream cannot be told.
    if (isSuccess(response) && mayMoveRun(url.pathname)) {
      await attempt(() => this.#writeSide().commands.notePassedOn(url.pathname, body));
    }
    return response;
  }

  /** Undefined if the call is no part of the stream's runs. */
  async #relay(request: StartRequest, once: IdempotencyKey, caller: SdkCaller): Promise<Response | undefined> {
    const wasBusy = await this.#letResponseClose(caller.outline);
    // From here to `start` nothing is awaited, so no other call can change what is decided.
    if (this.#writeSide().commands.knows(once)) {
      // This sends nothing, and throws what the first try has thrown.
      await this.#writeSide().commands.start(request, once);
      // An SDK that has lost the answer needs another, as it would get without the relay.
      if (!once.key.startsWith(OWN_KEY)) throw RelayError.from(REPEATED);
      return this.#relay(request, { ...once, isFirst: true }, caller);
    }
    const verdict = verdictOn(caller.outline, this.#sceneFor(request.body, wasBusy));
    if (verdict === "pass-on") return undefined;

    const run: StartRequest = {
      ...request,
      message: hasQuestionToLog(caller.outline, this.#caller?.outline) && request.message,
      ifBusy: verdict === "interrupt" ? "interrupt" : undefined,
      handsOver: verdict === "hand-over" || undefined,
    };
    this.#caller = caller;
    const outcome = await attempt(() => this.#writeSide().commands.start(run, once, caller));
    if ("value" in outcome) return caller.answer ?? answerProblem(REPEATED);
    caller.isActive = false;
    if (outcome.problem.code === "run_active") return undefined;
    return (outcome.problem.upstreamStatus && caller.answer) || answerProblem(outcome.problem);
  }

  /**
   * A framework can make its next call before the response that led to it has closed, and a hang-up shows only with the
   * next write. So a call waits a moment for either, if it may follow the busy run. Tells whether the model was still
   * writing for a caller who has stayed.
   */
  async #letResponseClose(call: RequestOutline): Promise<boolean> {
    const writeSide = this.#writeSide();
    const before = this.#caller;
    if (!before?.isActive) {
      await writeSide.commands.untilFree();
      return false;
    }
    const wasWriting = !isOnlyOpen(writeSide);
    const isRelated = mayFollow(call, before.outline);
    if (wasWriting && !isRelated) return true;
    const asksAgain = (): boolean => before.hasHungUp && isSameAgent(call, before.outline);
    for (const until = Date.now() + WAITS.closing; before.isActive && !asksAgain() && Date.now() < until; ) {
      await sleep(LOOK_AGAIN_MS);
    }
    if (before.isActive && isOnlyOpen(writeSide) && (isRelated || before.hasHungUp)) {
      before.hasAll = true;
      // In some dialects, only the end of the body closes the model's turn.
      writeSide.runLog.record((normalizer) => normalizer.end({ final: false }));
      await writeSide.commands.untilFree();
    }
    return wasWriting && !before.hasHungUp;
  }

  #sceneFor(body: Json, wasBusy: boolean): ProxyScene {
    const { runLog } = this.#writeSide();
    const state = runLog.state.run.is;
    const caller = this.#caller;
    if (state === "idle") return wasBusy && caller ? { is: "just-ended", run: caller.outline } : { is: "free" };
    if (state === "refused") return caller ? { is: "refused", run: caller.outline } : { is: "free" };
    if (state !== "waiting") return { is: "busy", hasHungUp: Boolean(caller?.isActive && caller.hasHungUp) };
    // The relay has not seen the request behind an ingested run.
    if (!runLog.notes.origin) return { is: "free" };
    const [last] = runLog.writer.log.entries(runLog.writer.log.bounds.head - 1);
    return {
      is: "waiting",
      run: outlineOf(runLog.request, runLog.notes.dialect && PROTOCOLS[runLog.notes.dialect]),
      calls: runLog.normalizer.runs.current?.action?.toolCalls ?? [],
      isAnswered: answeredBy(body, runLog) !== undefined,
      wasBusy,
      waitedMs: last ? Date.now() - exactEvent(last).ts : 0,
    };
  }
}

/** Whether the response that is being read has said how the model's turn ends. */
function isOnlyOpen({ commands: { driver }, runLog }: WriteSide): boolean {
  if (driver.state.is !== "streaming") return false;
  return !driver.isOwed || allStreaming(runLog.normalizer).some(({ hasEnding }) => hasEnding);
}

/** A question that is too long for the log must not make its call fail. */
function hasQuestionToLog(call: RequestOutline, before: RequestOutline | undefined): boolean {
  if (before && carriesOn(call, before)) return false;
  return !exceedsBytes(JSON.stringify(call.questions.at(-1) ?? ""), LIMITS.publishedBytes - KiB);
}

const isSuccess = ({ ok, headers }: Response): boolean => ok && !headers.has(PROBLEM_HEADER);

/** The upstream has its own words for a body that is not JSON, or is compressed in a way that the relay cannot read. */
async function jsonIn(bytes: Uint8Array, encoding: string | undefined): Promise<Json> {
  const { value, fault } = parseExact(toText(await decompressed(bytes, encoding)));
  if (fault === TOO_DEEP) throw new RelayError("bad_request", `The request body ${fault}.`);
  return obj(value);
}

async function decompressed(bytes: Uint8Array, encoding = ""): Promise<Uint8Array> {
  const format = encoding.toLowerCase();
  if (format !== "gzip" && format !== "deflate") return bytes;
  const body = new Blob([bytes]).stream().pipeThrough(new DecompressionStream(format));
  return bodyOf({ body }).catch(() => new Uint8Array());
}

/** Without a key of the caller's, only the same bytes can be a repeat. */
async function keyOf(once: IdempotencyKey, url: URL, bytes: Uint8Array): Promise<IdempotencyKey> {
  const fingerprint = await fingerprintOf(joinBytes([toBytes(url.href), bytes]));
  return { ...once, key: once.key.replace(OWN_KEY, OWN_KEY + fingerprint), fingerprint };
}
