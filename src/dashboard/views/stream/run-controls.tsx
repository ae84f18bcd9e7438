import { useSignal } from "@preact/signals";
import type { VNode } from "preact";
import { isTerminal, type TranscriptRun } from "../../../client/index.ts";
import { choiceFor, NO_UPSTREAM } from "../../model/choices.ts";
import { DIALECTS } from "../../model/dialects.ts";
import type { Operator } from "../../model/operator.ts";
import { Checkbox, Field } from "../../widgets/basics.tsx";
import { Dialog, type Fields, Form, useTask } from "../../widgets/form.tsx";

interface RunControlsProps {
  stream: string;
  operator: Operator;
}

export function RunControls({ stream, operator, run }: RunControlsProps & { run: TranscriptRun | undefined }): VNode {
  const cancelling = useTask();
  const isActive = run && !isTerminal(`run.${run.status}`);
  return (
    <div class="tools">
      {isActive && (
        <button
          type="button"
          aria-disabled={cancelling.busy}
          onClick={() => cancelling.run(() => operator.cancel(stream))}
        >
          Cancel run
        </button>
      )}
      <Dialog opener="Start a run" title="Start a run from JSON">
        {(close) => <StartForm stream={stream} operator={operator} onStarted={close} />}
      </Dialog>
      {isActive && cancelling.alert}
    </div>
  );
}

function parseBody(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw new Error(`The request body is not JSON: ${(error as Error).message}`);
  }
}

function StartForm({ stream, operator, onStarted }: RunControlsProps & { onStarted(): void }): VNode {
  const { upstreams } = operator;
  const chosen = useSignal(upstreams[0]);
  if (!chosen.value) return <p>{NO_UPSTREAM}</p>;

  const { name } = chosen.value;
  const { dialect, target } = choiceFor(chosen.value);
  const example = dialect
    ? DIALECTS[dialect].request({
        stream,
        target: target || "NAME",
        history: [],
        fresh: [{ role: "user", content: "Hello!" }],
      })
    : { path: "", body: {} };
  async function start(field: Fields): Promise<void> {
    const path = field("path").trim() || undefined;
    const message = Boolean(field("message"));
    await operator.startRun(stream, { upstream: name, path, body: parseBody(field("body")), message });
    onStarted();
  }

  return (
    <Form submit="Start" onSubmit={start}>
      <Field label="Upstream">
        <select onChange={(event) => (chosen.value = upstreams[event.currentTarget.selectedIndex])}>
          {upstreams.map((upstream) => (
            <option>{upstream.name}</option>
          ))}
        </select>
      </Field>
      <Field key={`path of ${name}`} label="Path" hint="Below the upstream's URL. It may be empty.">
        <input name="path" defaultValue={example.path} autocapitalize="off" spellcheck={false} />
      </Field>
      <Field
        key={`body of ${name}`}
        label="Request body"
        hint="As the upstream takes it. The relay turns streaming on."
      >
        <textarea name="body" rows={11} defaultValue={JSON.stringify(example.body, null, 2)} spellcheck={false} />
      </Field>
      <Checkbox name="message">Show the user's last message to the stream's subscribers</Checkbox>
    </Form>
  );
}
