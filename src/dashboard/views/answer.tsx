import type { VNode } from "preact";
import type { Action, ToolCall } from "../../client/index.ts";
import { type Answers, operator } from "../model/operator.ts";
import { Alert, Code, Field } from "../widgets/basics.tsx";
import { type Fields, Form } from "../widgets/form.tsx";

interface Props {
  stream: string;
  action: Action;
  /** False for a dialect in which tool results go into the request of a new run. */
  continuable: boolean;
}

/** What a waiting run asks for and, with the key, the form that answers it. */
export function Answer({ stream, action: { type, toolCalls }, continuable }: Props): VNode {
  const signedIn = operator.value;
  // One round can hold both sorts of call.
  const needsApproval = (call: ToolCall): boolean => type === "submit_tool_approval" || call.type === "mcp";
  const title = `The agent is waiting for ${toolCalls.every(needsApproval) ? "approval" : "its tools"}`;
  if (!signedIn || !continuable) {
    const names = toolCalls.map(nameOf).join(", ");
    return (
      <Alert tone="warn" title={title}>
        {continuable
          ? `Whoever holds the API key can answer ${names}.`
          : `A new run must bring the result of ${names}.`}
      </Alert>
    );
  }

  function answersOf(field: Fields): Answers {
    const answers: Answers = { outputs: [], approvals: [] };
    for (const [at, call] of toolCalls.entries()) {
      const [toolCallId, given] = [call.id ?? "", field(`call-${at}`)];
      if (needsApproval(call)) answers.approvals.push({ toolCallId, approve: given === "Approve" });
      else answers.outputs.push({ toolCallId, output: given });
    }
    return answers;
  }

  return (
    <Alert tone="warn" title={title}>
      <Form submit="Send answer" onSubmit={(field) => signedIn.answer(stream, answersOf(field))}>
        {toolCalls.map((call, at) => {
          const Question = needsApproval(call) ? Approval : Output;
          return <Question call={call} name={`call-${at}`} />;
        })}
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
