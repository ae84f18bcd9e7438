import type { VNode } from "preact";
import { isToken } from "../../client/request.ts";
import { fragmentOf } from "../model/address.ts";
import { Operator, operator } from "../model/operator.ts";
import { Field } from "../widgets/basics.tsx";
import { type Fields, Form } from "../widgets/form.tsx";

async function open(field: Fields): Promise<void> {
  const secret = field("secret").trim();
  const token = isToken(secret) ? secret : undefined;
  if (secret && !token) operator.value = await Operator.signIn(secret);
  location.hash = fragmentOf({ stream: field("stream").trim(), token });
}

export function Welcome(): VNode {
  return (
    <main class="welcome">
      <span class="logo" />
      <h1>Agent Stream Relay</h1>
      <p>Watch an agent's runs as they happen: its words, its tool calls and each event behind them.</p>
      <div class="panel">
        <Form submit="Watch" onSubmit={open}>
          <Field label="Stream" hint="It need not exist yet.">
            <input name="stream" required placeholder="support-4711" autocapitalize="off" spellcheck={false} />
          </Field>
          <Field label="Token or API key" hint="A public stream needs neither. The key is kept in memory only.">
            <input name="secret" type="password" autocomplete="off" />
          </Field>
        </Form>
      </div>
      <p>
        Running <code>npm start</code>? <a href={fragmentOf({ stream: "demo" })}>Open the demo stream</a>
      </p>
    </main>
  );
}
