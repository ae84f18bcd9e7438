// The Hub's side of every command.

import { attempt, type Outcome } from "../../base/errors.ts";
import { fromPortable, type Json, type Portable } from "../../base/json.ts";
import { atMost } from "../../base/time.ts";
import { bookmark } from "../../events/cursor.ts";
import type { Publication } from "../../events/types.ts";
import { cursorAt } from "../reads/backlog.ts";
import type { IdempotencyKey, Taken } from "../runs/receipts.ts";
import type { StartRequest, SubmittedAnswers } from "../runs/requests.ts";
import type { BodyCall } from "./calls.ts";
import type { RelayEnv } from "./env.ts";
import { HubProxy } from "./proxied.ts";
import type { WriteSide } from "./write-side.ts";

const DRAIN_MS = 3000;

/** The cursor after which a command's events come, and the waiting run that the command continues. */
export type CommandResult = Outcome<string> & { continues?: string };

export type CommandCall = { name: "cancel" };
export type CommandBody = ArrayBuffer | ReadableStream<Uint8Array> | null;

export interface CommandHost {
  /** It is replaced after a deletion or a failed write. */
  writeSide(): WriteSide;
  /** Sets the Hub's alarm for whatever is due next. */
  schedule(): void;
}

export class HubCommands {
  readonly #host: CommandHost;
  readonly #proxy: HubProxy;

  constructor(host: CommandHost, env: RelayEnv) {
    this.#host = host;
    this.#proxy = new HubProxy(() => host.writeSide(), env);
  }

  perform(_call: CommandCall, _body: CommandBody): Promise<CommandResult> {
    return this.cancel();
  }

  async fetch(call: BodyCall, request: Request): Promise<Response> {
    if (call.type === "proxy") return this.#proxy.fetch(call, request);
    const ingest = async (): Promise<object> => {
      const writeSide = this.#host.writeSide();
      const result = await writeSide.commands.ingest(request.body, call.dialect);
      const { position } = writeSide;
      return { cursor: cursorAt(position, position.head), ...result };
    };
    const outcome = await attempt(ingest);
    // A caller that is still sending would see a broken connection instead of the refusal.
    if (request.body?.locked === false) await atMost(DRAIN_MS, request.body.pipeTo(new WritableStream()));
    return Response.json(outcome);
  }

  start(run: Portable<StartRequest>, once: IdempotencyKey): Promise<CommandResult> {
    return this.#give(({ commands }) => commands.start(fromPortable(run), once));
  }

  submit(outputs: Portable<SubmittedAnswers>, once: IdempotencyKey): Promise<CommandResult> {
    return this.#give(({ commands }) => commands.submit(fromPortable(outputs), once));
  }

  cancel(): Promise<CommandResult> {
    return this.#give(({ commands }) => commands.cancel());
  }

  publish(events: Portable<Publication[]>, once: IdempotencyKey): Promise<CommandResult> {
    return this.#give((writeSide) => writeSide.publish(fromPortable(events), once));
  }

  async notePassedOn(pathname: string, body: Portable<Json>): Promise<void> {
    await attempt(() => this.#host.writeSide().commands.notePassedOn(pathname, fromPortable(body)));
  }

  async #give(command: (writeSide: WriteSide) => Promise<Taken>): Promise<CommandResult> {
    const writeSide = this.#host.writeSide();
    this.#host.schedule();
    const outcome = await attempt(() => command(writeSide));
    if ("problem" in outcome) return outcome;
    return { value: bookmark(writeSide.writer.epoch, outcome.value.seq), continues: outcome.value.continues };
  }
}
