import type { VNode } from "preact";
import { isToken } from "../../client/request.ts";
import { fragmentOf, OVERVIEW } from "../model/address.ts";
import { signIn } from "../model/operator.ts";
import { Field } from "../widgets/basics.tsx";
import { type Fields, Form } from "../widgets/form.tsx";
import { KeepKey } from "./masthead.tsx";

async function open(field: Fields): Promise<void> {
  const [stream, secret] = [field("stream").trim(), field("secret").trim()];
  if (!stream && !secret) throw new Error("Give the API key for the overview, or name a stream.");
  const token = isToken(secret) ? secret : undefined;
  if (secret && !token) await signIn(secret, Boolean(field("keep")));
  location.hash = fragmentOf({ stream: stream || OVERVIEW, token });
}

export function Welcome(): VNode {
  return (
    <main class="welcome">
      <span class="logo" />
      <h1>Agent Stream Relay</h1>
      <p>Watch your agents as they work: every stream at a glance, and each run word by word.</p>
      <div class="panel">
        <Form submit="Watch" onSubmit={open}>
          <Field label="Stream" hint="Leave it empty for the overview of all streams.">
            <input name="stream" placeholder="All streams" autocapitalize="off" spellcheck={false} />
          </Field>
          <Field label="Token or API key" hint="A public stream needs neither.">
            <input name="secret" type="password" autocomplete="off" />
          </Field>
          <KeepKey />
        </Form>
      </div>
      <p>
        Running <code>npm start</code>? <a href={fragmentOf({ stream: "demo" })}>Open the demo stream</a>
      </p>
    </main>
  );
}
