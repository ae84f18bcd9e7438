import type { VNode } from "preact";
import type { ClientError, ConnectionState } from "../../client/index.ts";
import { address } from "../model/address.ts";
import { Operator, operator } from "../model/operator.ts";
import type { Watch } from "../model/watch.ts";
import { Alert, Field, Segments, type Tone } from "../widgets/basics.tsx";
import { Dialog, type Fields, Form } from "../widgets/form.tsx";
import { Share } from "./share.tsx";

const TRANSPORTS = { ws: "WebSocket", sse: "SSE" };

const CONNECTIONS: Record<ConnectionState["status"], [Tone, string]> = {
  connecting: ["busy", "Connecting"],
  open: ["good", "Live"],
  reconnecting: ["warn", "Reconnecting"],
  closed: ["bad", "Disconnected"],
};

const TITLE_BY_CODE: Record<string, string> = {
  unauthorized: "This stream needs a valid token or the API key",
  forbidden: "This link does not open this stream",
  token_expired: "This link has expired",
  stream_deleted: "This stream was deleted",
  not_configured: "The relay is not set up yet",
};

export function Masthead({ watch }: { watch: Watch }): VNode {
  const [tone, label] = CONNECTIONS[watch.connection.value.status];
  const signedIn = operator.value;
  return (
    <header class="masthead">
      <a class="brand" href={`${location.pathname}#`} aria-label="Open another stream">
        <span class="logo" />
        <span>Agent Stream Relay</span>
      </a>
      <h1>{watch.stream}</h1>
      <output class={`badge ${tone}`} aria-label="Connection">
        {label}
      </output>
      <div class="tools">
        <Segments
          label="Transport"
          options={TRANSPORTS}
          value={watch.transport.value}
          onChange={(chosen) => (watch.transport.value = chosen)}
        />
        {signedIn && <Share watch={watch} operator={signedIn} />}
        {signedIn ? (
          <button type="button" onClick={() => (operator.value = undefined)}>
            Forget key
          </button>
        ) : (
          <SignIn />
        )}
      </div>
    </header>
  );
}

function SignIn(): VNode {
  const signIn = async (field: Fields): Promise<void> => {
    operator.value = await Operator.signIn(field("key"));
  };
  return (
    <Dialog opener="Use API key" title="Use the API key">
      {() => (
        <Form submit="Unlock" onSubmit={signIn}>
          <p>With the key you can see the audience, start and cancel runs, answer tool calls and share this stream.</p>
          <Field label="API key" hint="The relay's RELAY_API_KEY. It is kept in memory until you leave this page.">
            <input name="key" type="password" required autocomplete="off" />
          </Field>
        </Form>
      )}
    </Dialog>
  );
}

/** Says why no events arrive, if there is a reason. */
export function Trouble({ watch }: { watch: Watch }): VNode | null {
  const connection = watch.connection.value;
  const failure = watch.failure.value;
  if (!failure && connection.status !== "reconnecting") return null;
  // The relay's advice on a missing token is meant for a program, not for a reader of this page.
  const lacksToken = (failure as ClientError)?.code === "unauthorized" && !address.value?.token && !operator.value;
  const cause = connection.status === "reconnecting" ? connection.error : failure;
  const title = failure
    ? (TITLE_BY_CODE[(failure as ClientError).code] ?? "The stream cannot be read")
    : "Reconnecting, to go on where it stopped";
  return (
    <div class="trouble">
      <Alert tone={failure ? "bad" : "warn"} title={title}>
        <span>{lacksToken ? "It is not public. Open it with a shared link, or use the API key." : cause?.message}</span>
        <button type="button" onClick={() => watch.connect(operator.value)}>
          Try now
        </button>
      </Alert>
    </div>
  );
}
