import { settingsOf } from "../../base/settings.ts";
import { OVERVIEW_STREAM } from "../../base/stream-id.ts";
import { earliest } from "../../base/time.ts";
import type { Deliveries } from "../../events/status.ts";
import type { Failure } from "../../events/types.ts";
import type { Entry } from "../log/entry.ts";
import type { Destination } from "../outbox/destination.ts";
import { Outbox } from "../outbox/outbox.ts";
import { overviewOf, type SendReports } from "../outbox/overview.ts";
import { webhookOf } from "../outbox/webhook.ts";
import { webhookConfigOf } from "../outbox/webhook-config.ts";
import type { RunLog } from "../runs/run-log.ts";
import type { KeepAlive } from "../runs/source.ts";
import { hubOf, type RelayEnv } from "./env.ts";

type Name = "webhook" | "overview";

/** The outboxes that the configuration gives a stream. */
export class Outboxes {
  readonly #outboxes = new Map<Name, Outbox>();
  readonly #fault: string | undefined;

  constructor(stream: string, runLog: RunLog, env: RelayEnv, keepAlive: KeepAlive) {
    if (stream === OVERVIEW_STREAM) return;
    const { writer } = runLog;
    const logFailure = (data: Failure): void => {
      runLog.record(() => runLog.add({ kind: "stream.error", synthetic: true, data }));
      writer.commit();
    };
    const report: SendReports = (reports, mayRepeat) => hubOf(env, OVERVIEW_STREAM).report(reports, mayRepeat);
    const open = (name: Name, destination: Destination<unknown, unknown> | undefined): void => {
      if (destination) this.#outboxes.set(name, new Outbox(destination, { name, stream, writer, keepAlive }));
      // If it is turned on again, it must not get what has happened meanwhile.
      else writer.track(name, () => "", writer.log.documentText(name) ?? "");
    };
    const config = webhookConfigOf(env);
    this.#fault = config.fault;
    open("webhook", webhookOf(stream, config, logFailure));
    open("overview", settingsOf(env).OVERVIEW ? overviewOf(stream, report, () => runLog.notes.latest) : undefined);
  }

  /** Absent when nothing is pending. */
  get dueAt(): number | undefined {
    return earliest(...this.#outboxes.values().map(({ dueAt }) => dueAt));
  }

  get status(): Partial<Record<Name, Deliveries>> {
    const [webhook, overview] = [this.#outboxes.get("webhook")?.status, this.#outboxes.get("overview")?.status];
    if (!this.#fault) return { webhook, overview };
    const lastError = { code: "misconfigured", message: this.#fault, ts: Date.now() };
    return { webhook: { pending: 0, failures: 0, ...webhook, lastError }, overview };
  }

  onStored(entries: Entry[]): void {
    for (const outbox of this.#outboxes.values()) outbox.onStored(entries);
  }

  wake(): void {
    for (const outbox of this.#outboxes.values()) outbox.wake();
  }

  finish(): void {
    for (const outbox of this.#outboxes.values()) outbox.finish();
  }
}
