import { useSignal } from "@preact/signals";
import type { VNode } from "preact";
import { isTerminal, type TranscriptRun } from "../../client/index.ts";
import type { Operator } from "../model/operator.ts";
import { Field } from "../widgets/basics.tsx";
import { Dialog, type Fields, Form, useTask } from "../widgets/form.tsx";

interface Props {
  stream: string;
  operator: Operator;
}

interface Example {
  path: string;
  body: object;
}

const messages = [{ role: "user", content: "Hello!" }];

const EXAMPLE_BY_DIALECT: Record<string, Example> = {
  "azure-agents": { path: "/threads/runs", body: { assistant_id: "asst_demo", thread: { messages } } },
  responses: { path: "/responses", body: { model: "MODEL", input: "Hello!" } },
  "chat-completions": { path: "/chat/completions", body: { model: "MODEL", messages } },
  anthropic: { path: "/messages", body: { model: "MODEL", max_tokens: 1024, messages } },
};

export function RunControls({ stream, operator, run }: Props & { run: TranscriptRun | undefined }): VNode {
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
      <Dialog opener="Start a run" title="Start a run" primary>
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

function StartForm({ stream, operator, onStarted }: Props & { onStarted(): void }): VNode {
  const upstreams = operator.upstreams.filter(({ follow }) => !follow);
  const chosen = useSignal(upstreams[0]);
  if (!chosen.value) return <p>No upstream takes runs. Name one under UPSTREAMS in wrangler.toml.</p>;

  const { name, dialect = "" } = chosen.value;
  const example = EXAMPLE_BY_DIALECT[dialect] ?? { path: "", body: {} };
  async function start(field: Fields): Promise<void> {
    const path = field("path").trim() || undefined;
    await operator.startRun(stream, { upstream: name, path, body: parseBody(field("body")) });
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
    </Form>
  );
}
