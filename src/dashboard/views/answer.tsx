import type { VNode } from "preact";
import type { Action, ToolCall } from "../../client/index.ts";
import { type Answers, operator } from "../model/operator.ts";
import { Alert, Code, Field } from "../widgets/basics.tsx";
import { type Fields, Form } from "../widgets/form.tsx";

/** What a waiting run asks for and, with the key, the form that answers it. */
export function Answer({ stream, action }: { stream: string; action: Action }): VNode {
  const signedIn = operator.value;
  const isApproval = action.type === "submit_tool_approval";
  const title = isApproval ? "The agent is waiting for approval" : "The agent is waiting for its tools";
  if (!signedIn) {
    return (
      <Alert tone="warn" title={title}>
        Whoever holds the API key can answer {action.toolCalls.map(nameOf).join(", ")}.
      </Alert>
    );
  }

  function answersOf(field: Fields): Answers {
    const ids = action.toolCalls.map(({ id = "" }) => id);
    return isApproval
      ? { approvals: ids.map((toolCallId, at) => ({ toolCallId, approve: field(`call-${at}`) === "Approve" })) }
      : { outputs: ids.map((toolCallId, at) => ({ toolCallId, output: field(`call-${at}`) })) };
  }

  const Question = isApproval ? Approval : Output;
  return (
    <Alert tone="warn" title={title}>
      <Form submit="Send answer" onSubmit={(field) => signedIn.answer(stream, answersOf(field))}>
        {action.toolCalls.map((call, at) => (
          <Question call={call} name={`call-${at}`} />
        ))}
      </Form>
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
