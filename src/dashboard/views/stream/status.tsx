import type { ComponentChildren, VNode } from "preact";
import { useEffect } from "preact/hooks";
import type { StreamStatus } from "../../../client/index.ts";
import type { Operator } from "../../model/operator.ts";
import type { Recording } from "../../model/recording.ts";
import type { Watch } from "../../model/watch.ts";
import { Alert, Badge, Panel } from "../../widgets/basics.tsx";
import { count, counted, size, time, words } from "../../widgets/format.ts";

const POLL_MS = 2000;
const SETTLE_MS = 150;

/** The latest status, or why there is none. */
function useStatus(watch: Watch<Recording>, operator: Operator): StreamStatus | Error | undefined {
  const { stream, status: latest } = watch;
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

export function StatusPanel({ watch, operator }: { watch: Watch<Recording>; operator: Operator }): VNode {
  const status = useStatus(watch, operator);
  if (!status || status instanceof Error) {
    return <Panel name="Status">{status && <Alert title="No status">{status.message}</Alert>}</Panel>;
  }

  const { subscribers, log, upstream } = status;
  const { lastError, warnings = [] } = upstream;
  // The count of dropped subscribers starts again whenever the stream's object wakes, so it is no total.
  const dropped = subscribers.dropped > 0 && ` · ${count(subscribers.dropped)} dropped lately`;
  const figures: [label: string, value: string, detail: ComponentChildren][] = [
    ["Subscribers", count(subscribers.total), `${count(subscribers.ws)} WebSocket · ${count(subscribers.sse)} SSE`],
    ["Paused", count(subscribers.paused), [counted(subscribers.edges, "edge"), dropped]],
    ["Stored events", count(log.events), size(log.bytes)],
    ["Upstream", upstream.name ?? "–", upstream.dialect],
  ];
  return (
    <Panel
      name="Status"
      aside={<Badge status={status.exists || upstream.state !== "idle" ? upstream.state : "does_not_exist"} />}
    >
      <dl class="figures">
        {figures.map(([label, value, detail]) => (
          <div key={label}>
            <dt>{label}</dt>
            <dd class="figure">{value}</dd>
            <dd>{detail}</dd>
          </div>
        ))}
      </dl>
      {warnings.length > 0 && (
        <Alert tone="warn" title="Warnings about the latest response">
          {warnings.map((warning) => (
            <p>{warning}</p>
          ))}
        </Alert>
      )}
      {lastError && (
        <Alert tone="warn" title={`${words(lastError.code)} at ${time(lastError.ts)}`}>
          {lastError.message}
        </Alert>
      )}
    </Panel>
  );
}
