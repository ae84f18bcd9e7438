import type { VNode } from "preact";
import type { RelayEvent } from "../../../client/index.ts";
import { RELAY_URL } from "../../model/address.ts";
import { operator } from "../../model/operator.ts";
import type { Recording } from "../../model/recording.ts";
import { hasRun, rowsOf, type ShownRun } from "../../model/shown-runs.ts";
import type { Watch } from "../../model/watch.ts";
import { Alert, Badge, Code, Empty, Panel, SafeLink } from "../../widgets/basics.tsx";
import { useTask } from "../../widgets/form.tsx";
import { words } from "../../widgets/format.ts";
import { Latest, useFollower } from "../../widgets/lists.tsx";
import { Answer } from "./answer.tsx";
import { Asked, Rows } from "./parts.tsx";
import { RunControls } from "./run-controls.tsx";

const TITLE_BY_NOTICE = { "relay.gap": "Some events are missing", "relay.error": "The relay reports a problem" };

export function ConversationPanel({ watch }: { watch: Watch<Recording> }): VNode {
  const { conversation, alerts, notices } = watch.recording;
  const { runs, queued, hasEarlier, hasGap } = conversation;
  const loading = useTask();
  const loadEarlier = (): Promise<void> => loading.run(() => watch.update((read) => conversation.loadEarlier(read)));
  const { scroller, jump } = useFollower();
  const signedIn = operator.value;
  const controls = signedIn && <RunControls stream={watch.stream} operator={signedIn} run={runs.findLast(hasRun)} />;
  return (
    <Panel name="Conversation" aside={controls}>
      <div class="scroller" ref={scroller}>
        <div class="turns">
          {[...notices].map(([kind, message]) => (
            <Alert key={kind} tone="warn" title={TITLE_BY_NOTICE[kind]}>
              {message}
            </Alert>
          ))}
          {hasGap && !hasEarlier && <Alert tone="warn">The start of this conversation is no longer stored.</Alert>}
          {loading.alert}
          {runs.length === 0 && <Nothing watch={watch} />}
          <Latest items={runs} page={10} noun="runs" loadEarlier={hasEarlier ? loadEarlier : undefined}>
            {(run) => <Run run={run} watch={watch} />}
          </Latest>
          {queued.map((message) => (
            <Asked key={message.id} {...message} isQueued />
          ))}
          {alerts.map((event) => (
            <EventAlert key={event.id} event={event} />
          ))}
        </div>
      </div>
      {jump}
    </Panel>
  );
}

function Run({ run, watch }: { run: ShownRun; watch: Watch }): VNode {
  const { id, model, status, action, error, reason } = run;
  const { before, within } = rowsOf(run);
  return (
    <article class="run">
      <Rows rows={before} noun="messages" />
      {hasRun(run) && (
        <header>
          <code>{id}</code>
          <span>{model}</span>
          <Badge status={status} />
        </header>
      )}
      <Rows rows={within} noun="parts" />
      {action && (
        <Answer key={action.toolCalls[0]?.id} watch={watch} action={action} resends={reason === "needs_new_run"} />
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

function Nothing({ watch }: { watch: Watch<Recording> }): VNode {
  if (watch.failure.value) {
    return <Empty title="Nothing to show">The conversation appears once the stream can be read.</Empty>;
  }
  if (watch.recording.received > 0) {
    return <Empty title="No conversation so far">The events that have arrived belong to no run.</Empty>;
  }
  if (watch.connection.value.status !== "open") return <Empty title="Connecting…" />;
  const command = [
    `curl "${RELAY_URL}v1/streams/${watch.stream}/ingest?dialect=auto"`,
    '-H "Authorization: Bearer $RELAY_API_KEY"',
    "--data-binary @run.sse",
  ];
  return (
    <Empty title={watch.isMissing.value ? "This stream does not exist" : "No events so far"}>
      {watch.isMissing.value && <p>Its name may be mistyped, or its events may have expired.</p>}
      <p>
        Waiting for the first run. To start one, {operator.value ? "write a message below" : "use the API key"}, or send
        a recorded response:
      </p>
      <Code text={command.join(" \\\n  ")} />
    </Empty>
  );
}
