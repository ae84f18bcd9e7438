// The caller of a run that came through the proxy, who gets the upstream's bytes while the Hub reads them.

import { readBounded } from "../../base/body.ts";
import { LIMITS } from "../../base/limits.ts";
import { atMost } from "../../base/time.ts";
import { answerLike, editBytes, LineEditor, redactionOf } from "../providers/passing-on.ts";
import type { RequestOutline } from "../providers/sdk-requests.ts";
import type { ProxyCaller } from "../runs/commands.ts";
import type { Watcher } from "../runs/reading.ts";

/** How long an upstream has for the body of a refusal, and a caller for what is left after the end. */
const DRAIN_MS = 60_000;

export class SdkCaller implements ProxyCaller {
  readonly call: ProxyCaller["call"];
  readonly outline: RequestOutline;
  /** The upstream's response, once there is one. */
  answer: Response | undefined;
  /** The runtime tells of a hang-up only when a write fails. */
  hasHungUp = false;
  /** Its request or response is under way. */
  isActive = true;
  /** It has had all of the model's turn, so its response ends in order even if the relay stops reading. */
  hasAll = false;

  constructor(call: ProxyCaller["call"], outline: RequestOutline) {
    this.call = call;
    this.outline = outline;
  }

  async refused(response: Response, secrets: readonly string[]): Promise<void> {
    let body: Uint8Array | undefined;
    await atMost(
      DRAIN_MS,
      readBounded(response.body, LIMITS.requestBytes).then((read) => (body = read)),
    );
    this.answer = body && answerLike(response, editBytes(body, redactionOf(secrets)), secrets);
  }

  accepted(response: Response, secrets: readonly string[]): Watcher {
    const { readable, writable } = new IdentityTransformStream();
    this.answer = answerLike(response, readable, secrets);
    return this.#watcherOn(writable.getWriter(), new LineEditor(redactionOf(secrets)));
  }

  /** The run never waits for its caller. One who falls too far behind is cut off, as by a broken connection. */
  #watcherOn(writer: WritableStreamDefaultWriter<Uint8Array>, editor: LineEditor): Watcher {
    let unsent = 0;
    let written: Promise<unknown> = Promise.resolve();
    const drop = (): void => {
      this.hasHungUp = true;
      writer.abort(new Error("The response was cut.")).catch(() => {});
    };
    const send = (bytes: Uint8Array): void => {
      unsent += bytes.length;
      if (unsent > LIMITS.proxyUnsentBytes) drop();
      else if (bytes.length) written = writer.write(bytes).then(() => (unsent -= bytes.length), drop);
    };
    return {
      write: (chunk) => {
        if (!this.hasHungUp) send(editor.push(chunk));
      },
      end: (isWhole) => {
        this.isActive = false;
        if (!this.hasHungUp) send(editor.flush());
        const endsInOrder = isWhole || this.hasAll;
        void atMost(DRAIN_MS, written).then(() => (endsInOrder && unsent === 0 ? writer.close().catch(drop) : drop()));
      },
    };
  }
}
