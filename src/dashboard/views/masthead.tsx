import type { VNode } from "preact";
import { useEffect } from "preact/hooks";
import type { ClientError, ConnectionState } from "../../client/index.ts";
import { type Address, fragmentOf, OVERVIEW } from "../model/address.ts";
import { operator, signIn, signOut } from "../model/operator.ts";
import type { Watch } from "../model/watch.ts";
import { Alert, Checkbox, Field, Segments, type Tone } from "../widgets/basics.tsx";
import { Dialog, Form } from "../widgets/form.tsx";
import { shortId } from "../widgets/format.ts";
import { Share } from "./share.tsx";

const TRANSPORTS = { ws: "WebSocket", sse: "SSE" };

const CONNECTIONS: Record<ConnectionState["status"], [Tone, string]> = {
  connecting: ["busy", "Connecting"],
  open: ["good", "Live"],
  reconnecting: ["warn", "Reconnecting"],
  closed: ["bad", "Disconnected"],
};

const MISSING: [Tone, string] = ["plain", "Does not exist"];

const TITLE_BY_CODE: Record<string, string> = {
  unauthorized: "This stream needs a valid token or the API key",
  forbidden: "This link does not open this stream",
  token_expired: "This link has expired",
  stream_deleted: "This stream was deleted",
  not_configured: "The relay is not set up yet",
};

/** Keeps `watch` connected while it is on the page. `home` is the overview, if this reader can open it. */
export function Masthead({ watch, home }: { watch: Watch; home?: Address | undefined }): VNode {
  const { status } = watch.connection.value;
  const isOverview = watch.stream === OVERVIEW;
  const [tone, label] = status === "open" && watch.isMissing.value && !isOverview ? MISSING : CONNECTIONS[status];
  const signedIn = operator.value;

  useEffect(() => {
    watch.connect(signedIn);
    return () => watch.close();
  }, [watch, signedIn, watch.transport.value]);

  return (
    <header class="masthead">
      <a class="brand crumb" href={`${location.pathname}#`} aria-label={signedIn ? "Home" : "Open another stream"}>
        <span class="logo" />
        <span>Agent Stream Relay</span>
      </a>
      {home && (
        <a class="crumb" href={fragmentOf(home)}>
          Overview
        </a>
      )}
      <h1 title={watch.stream}>{isOverview ? "Overview" : shortId(watch.stream)}</h1>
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
          <button type="button" onClick={signOut}>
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
  return (
    <Dialog opener="Use API key" title="Use the API key">
      {() => (
        <Form submit="Unlock" onSubmit={(field) => signIn(field("key"), Boolean(field("keep")))}>
          <p>With the key you can open any stream, send messages, answer tool calls, cancel runs and share links.</p>
          <Field label="API key" hint="The relay's RELAY_API_KEY. After npm start, it is in the file .dev.vars.">
            <input name="key" type="password" required autocomplete="off" />
          </Field>
          <KeepKey />
        </Form>
      )}
    </Dialog>
  );
}

export function KeepKey(): VNode {
  return <Checkbox name="keep">Keep the key until this tab is closed</Checkbox>;
}

/** Says why no events arrive, if there is a reason. */
export function Trouble({ watch }: { watch: Watch }): VNode | null {
  const connection = watch.connection.value;
  const failure = watch.failure.value;
  if (!failure && connection.status !== "reconnecting") return null;
  // The relay's advice on a missing token is meant for a program, not for a reader of this page.
  const lacksToken = (failure as ClientError)?.code === "unauthorized" && !watch.token && !operator.value;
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
