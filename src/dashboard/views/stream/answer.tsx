import type { VNode } from "preact";
import { type Action, needsApproval, type ToolCall } from "../../../client/index.ts";
import { type GivenAnswers, operator } from "../../model/operator.ts";
import type { Watch } from "../../model/watch.ts";
import { Alert, Checkbox, Code, Field } from "../../widgets/basics.tsx";
import { type Fields, Form } from "../../widgets/form.tsx";
import { clipped, words } from "../../widgets/format.ts";

interface AnswerProps {
  watch: Watch;
  action: Action;
  /** Whether the upstream keeps no conversation, so that the answers must go into the whole request again. */
  resends: boolean;
}

/** In these dialects, only the program that sent a request can build the one that answers its calls. */
const NOT_RESENDABLE: unknown[] = ["ai-sdk", "ag-ui"];

/** What a waiting run asks for and, with the key, the form that answers it. */
export function Answer({ watch, action, resends }: AnswerProps): VNode {
  const toolCalls = action.toolCalls.filter(({ held }) => !held);
  if (toolCalls.length === 0) return <Questions {...action} />;
  const signedIn = operator.value;
  // One round can hold both sorts of call.
  const asksApproval = (call: ToolCall): boolean => needsApproval(action, call);
  const title = `The agent is waiting for ${toolCalls.every(asksApproval) ? "approval" : "its tools"}`;
  const names = toolCalls.map(nameOf).join(", ");
  const note = (text?: string): VNode => (
    <Alert tone="warn" title={title}>
      {text}
    </Alert>
  );
  if (!signedIn) return note(`Whoever holds the API key can answer ${names}.`);
  // Without a status the form is offered, and the relay's refusal says if it cannot take the answer.
  if (resends && !(watch.status.value instanceof Error)) {
    const { upstream } = watch;
    if (!upstream) return note();
    const isRelays = upstream.name && upstream.state !== "following" && !NOT_RESENDABLE.includes(upstream.dialect);
    if (!isRelays) return note(`A new run must bring the result of ${names}.`);
  }

  function answersOf(field: Fields): GivenAnswers {
    const answers: GivenAnswers = { outputs: [], approvals: [] };
    for (const [at, call] of toolCalls.entries()) {
      const [toolCallId, given] = [call.id ?? "", field(`call-${at}`)];
      if (asksApproval(call)) answers.approvals.push({ toolCallId, approve: given === "Approve" });
      else answers.outputs.push({ toolCallId, output: given });
    }
    return field("share") ? { ...answers, share: true } : answers;
  }

  return (
    <Alert tone="warn" title={title}>
      <Form submit="Send answer" onSubmit={(field) => signedIn.answer(watch.stream, answersOf(field))}>
        {toolCalls.map((call, at) => {
          const Question = asksApproval(call) ? Approval : Output;
          return <Question call={call} name={`call-${at}`} />;
        })}
        {resends && (
          <Checkbox name="share" checked>
            Show the outputs to the stream's subscribers
          </Checkbox>
        )}
      </Form>
    </Alert>
  );
}

/** An agent can also stop for an answer in words, which the next request brings. */
function Questions({ interrupts = [] }: Action): VNode {
  return (
    <Alert tone="warn" title="The agent is waiting for an answer">
      {interrupts.map(({ message, reason = "" }) => (
        <p dir="auto">{clipped(message ?? words(reason))}</p>
      ))}
    </Alert>
  );
}

const nameOf = ({ name, type }: ToolCall): string => name ?? type;

function Output({ call, name }: { call: ToolCall; name: string }): VNode {
  return (
    <Field label={`Output of ${nameOf(call)}`}>
      <textarea name={name} rows={2} spellcheck={false} />
    </Field>
  );
}

function Approval({ call, name }: { call: ToolCall; name: string }): VNode {
  return (
    <fieldset class="approval">
      <legend>May it call {nameOf(call)}?</legend>
      {call.arguments && <Code text={call.arguments} />}
      {["Approve", "Deny"].map((verdict) => (
        <label>
          <input type="radio" name={name} value={verdict} required /> {verdict}
        </label>
      ))}
    </fieldset>
  );
}
