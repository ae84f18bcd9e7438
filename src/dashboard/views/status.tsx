import { useSignal } from "@preact/signals";
import type { VNode } from "preact";
import { useEffect } from "preact/hooks";
import type { Operator, Status } from "../model/operator.ts";
import type { Watch } from "../model/watch.ts";
import { Alert, Badge, Panel } from "../widgets/basics.tsx";
import { count, size, time, words } from "../widgets/format.ts";

const POLL_MS = 2000;
const SETTLE_MS = 150;

/** The latest status, or why there is none. */
function useStatus(watch: Watch, operator: Operator): Status | Error | undefined {
  const latest = useSignal<Status | Error>();
  const { stream } = watch;
  // These change the status, so they do not wait for the next poll. Most pass within moments.
  const news = [watch.connection.value.status, watch.recording.timeline.at(-1)?.status];
  useEffect(() => {
    let asking = false;
    async function poll(): Promise<void> {
      // Each request wakes the stream's Durable Object, which costs money.
      if (asking || document.hidden) return;
      asking = true;
      latest.value = await operator.status(stream).catch((error: Error) => error);
      asking = false;
    }
    const soon = setTimeout(poll, SETTLE_MS);
    const timer = setInterval(poll, POLL_MS);
    return () => {
      clearTimeout(soon);
      clearInterval(timer);
    };
  }, [stream, operator, ...news]);
  return latest.value;
}

export function StatusPanel({ watch, operator }: { watch: Watch; operator: Operator }): VNode {
  const status = useStatus(watch, operator);
  if (!status || status instanceof Error) {
    return <Panel name="Status">{status && <Alert title="No status">{status.message}</Alert>}</Panel>;
  }

  const { subscribers, log, upstream } = status;
  const { lastError } = upstream;
  const figures = [
    ["Subscribers", count(subscribers.total), `${count(subscribers.ws)} WebSocket · ${count(subscribers.sse)} SSE`],
    ["Paused", count(subscribers.paused), `${count(subscribers.dropped)} dropped · ${count(subscribers.edges)} edges`],
    ["Stored events", count(log.events), `${count(log.batches)} batches · ${size(log.bytes)}`],
    ["Upstream", upstream.name ?? "–", upstream.dialect],
  ];
  return (
    <Panel name="Status" aside={<Badge status={upstream.state} />}>
      <dl class="figures">
        {figures.map(([label, value, detail]) => (
          <div key={label}>
            <dt>{label}</dt>
            <dd class="figure">{value}</dd>
            <dd>{detail}</dd>
          </div>
        ))}
      </dl>
      {lastError && (
        <Alert tone="warn" title={`${words(lastError.code)} at ${time(lastError.ts)}`}>
          {lastError.message}
        </Alert>
      )}
    </Panel>
  );
}
