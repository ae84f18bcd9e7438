import type { VNode } from "preact";
import type { RelayEvent, TranscriptRun } from "../../client/index.ts";
import { RELAY_URL } from "../model/address.ts";
import { operator } from "../model/operator.ts";
import type { Watch } from "../model/watch.ts";
import { Alert, Badge, Code, Empty, Panel, SafeLink } from "../widgets/basics.tsx";
import { words } from "../widgets/format.ts";
import { Latest, useFollower } from "../widgets/lists.tsx";
import { Answer } from "./answer.tsx";
import { PartView } from "./parts.tsx";
import { RunControls } from "./run-controls.tsx";

const TITLE_BY_NOTICE = { "relay.gap": "Some events are missing", "relay.error": "The relay reports a problem" };

export function Conversation({ watch }: { watch: Watch }): VNode {
  const { transcript, alerts, notices } = watch.recording;
  const { scroller, jump } = useFollower();
  const signedIn = operator.value;
  const controls = signedIn && <RunControls stream={watch.stream} operator={signedIn} run={transcript.at(-1)} />;
  return (
    <Panel name="Conversation" aside={controls}>
      <div class="scroller" ref={scroller}>
        <div class="runs">
          {[...notices].map(([kind, message]) => (
            <Alert key={kind} tone="warn" title={TITLE_BY_NOTICE[kind]}>
              {message}
            </Alert>
          ))}
          {transcript.length === 0 && <Nothing watch={watch} />}
          <Latest items={transcript} page={10} noun="runs">
            {(run) => <Run run={run} stream={watch.stream} />}
          </Latest>
          {alerts.map((event) => (
            <EventAlert key={event.id} event={event} />
          ))}
        </div>
      </div>
      {jump}
    </Panel>
  );
}

function Run({ run, stream }: { run: TranscriptRun; stream: string }): VNode {
  const { id, model, status, parts, action, error, reason } = run;
  return (
    <article class="run">
      <header>
        <code>{id}</code>
        <span>{model}</span>
        <Badge status={status} />
      </header>
      <Latest items={parts} page={50} noun="parts">
        {(part) => <PartView part={part} />}
      </Latest>
      {action && (
        <Answer
          key={action.toolCalls[0]?.id}
          stream={stream}
          action={action}
          continuable={reason !== "needs_new_run"}
        />
      )}
      {error && <Alert title={words(error.code)}>{error.message}</Alert>}
      {reason && !error && !action && status !== "completed" && (
        <Alert tone="warn">The run ended early: {words(reason)}</Alert>
      )}
    </article>
  );
}

function EventAlert({ event }: { event: RelayEvent }): VNode {
  if (event.kind === "stream.error") return <Alert title={words(event.data.code)}>{event.data.message}</Alert>;
  const link = String((event.data as { consent_link?: unknown } | null)?.consent_link ?? "");
  return (
    <Alert tone="warn" title="The agent needs your consent to go on">
      <SafeLink url={link}>{link}</SafeLink>
    </Alert>
  );
}

function Nothing({ watch }: { watch: Watch }): VNode {
  if (watch.failure.value) {
    return <Empty title="Nothing to show">The conversation appears once the stream can be read.</Empty>;
  }
  if (watch.recording.received > 0) {
    return <Empty title="No conversation so far">The events that have arrived belong to no run.</Empty>;
  }
  if (watch.connection.value.status !== "open") return <Empty title="Connecting…" />;
  const command = [
    `curl ${RELAY_URL}v1/streams/${watch.stream}/ingest`,
    '-H "Authorization: Bearer $RELAY_API_KEY"',
    "--data-binary @run.sse",
  ];
  return (
    <Empty title="Waiting for the first run">
      It appears here as it is written. Start one with the API key, or send a recorded stream:
      <Code text={command.join(" \\\n  ")} />
    </Empty>
  );
}
