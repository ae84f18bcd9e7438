import { useComputed, useSignal } from "@preact/signals";
import type { VNode } from "preact";
import { type Choice, choiceFor, choices, NO_UPSTREAM, remember } from "../../model/choices.ts";
import { DIALECTS, type DialectForm, isDialect, saidIn } from "../../model/dialects.ts";
import type { Operator } from "../../model/operator.ts";
import type { Recording } from "../../model/recording.ts";
import type { Watch } from "../../model/watch.ts";
import { Checkbox } from "../../widgets/basics.tsx";
import { useTask } from "../../widgets/form.tsx";

/** Starts a run from what the user types, in the form that the chosen upstream takes. */
export function MessageBox({ watch, operator }: { watch: Watch<Recording>; operator: Operator }): VNode {
  const picked = useSignal<string>();
  const draft = useSignal("");
  const sending = useTask();
  const hasRuns = useComputed(() => watch.recording.conversation.runs.length > 0);
  const lastUsed = useComputed(() => watch.upstream?.name);

  const { upstreams } = operator;
  const preferred = [picked.value, lastUsed.value, choices.value[0]?.upstream];
  const upstream = preferred.flatMap((name) => upstreams.filter((other) => other.name === name))[0] ?? upstreams[0];
  if (!upstream) return <p class="panel message-box">{NO_UPSTREAM}</p>;

  const choice = choiceFor(upstream);
  const dialect: DialectForm | undefined = choice.dialect && DIALECTS[choice.dialect];
  function choose(change: Partial<Choice>): void {
    picked.value = change.upstream ?? choice.upstream;
    remember({ ...choice, ...change });
  }

  async function send(continues: boolean): Promise<void> {
    const text = draft.value;
    if (!dialect || !text.trim()) return;
    const { stream } = watch;
    const { runs, threadId } = continues ? watch.recording.conversation : { runs: [], threadId: undefined };
    const said = saidIn(runs);
    said.fresh.push({ role: "user", content: text });
    const request = dialect.request({ stream, target: choice.target.trim(), threadId, ...said });
    choose({});
    await operator.startRun(stream, { upstream: choice.upstream, ...request, message: { text } });
    // What was typed while the upstream took its time stays.
    if (draft.value.startsWith(text)) draft.value = draft.value.slice(text.length);
  }

  return (
    <form
      class="panel message-box"
      aria-label="Message box"
      onSubmit={(event) => {
        event.preventDefault();
        const continues = new FormData(event.currentTarget).has("continues");
        void sending.run(() => send(continues));
      }}
    >
      {sending.alert}
      <textarea
        aria-label="Message"
        placeholder="Write to the agent"
        rows={2}
        required
        dir="auto"
        value={draft.value}
        onInput={(event) => (draft.value = event.currentTarget.value)}
        onKeyDown={sendOnEnter}
      />
      <div>
        <select
          aria-label="Send to"
          title="Upstream"
          value={upstream.name}
          onChange={(event) => choose(choiceFor(upstreams[event.currentTarget.selectedIndex] ?? upstream))}
        >
          {upstreams.map(({ name }) => (
            <option value={name}>{name}</option>
          ))}
        </select>
        {!isDialect(upstream.dialect) && (
          <select
            aria-label="API"
            required
            value={choice.dialect ?? ""}
            onChange={({ currentTarget: { value } }) => choose({ dialect: isDialect(value) ? value : undefined })}
          >
            <option value="">Which API?</option>
            {Object.entries(DIALECTS).map(([name, { label }]) => (
              <option value={name}>{label}</option>
            ))}
          </select>
        )}
        {dialect?.needs && (
          <input
            aria-label={dialect.needs}
            title={dialect.needs}
            placeholder={dialect.needs}
            required
            autocapitalize="off"
            spellcheck={false}
            value={choice.target}
            onInput={(event) => choose({ target: event.currentTarget.value })}
          />
        )}
        {hasRuns.value && (
          <Checkbox name="continues" checked>
            With history
          </Checkbox>
        )}
        <button type="submit" class="primary" aria-disabled={sending.busy}>
          Send
        </button>
      </div>
    </form>
  );
}

/** Shift and Enter makes a new line, and an input method takes Enter for itself. */
function sendOnEnter(press: KeyboardEvent & { currentTarget: HTMLTextAreaElement }): void {
  if (press.key !== "Enter" || press.shiftKey || press.isComposing) return;
  press.preventDefault();
  press.currentTarget.form?.requestSubmit();
}
