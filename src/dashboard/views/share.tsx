import { useSignal } from "@preact/signals";
import type { VNode } from "preact";
import { fragmentOf, RELAY_URL } from "../model/address.ts";
import type { Operator } from "../model/operator.ts";
import { exclusionsOf, type Watch } from "../model/watch.ts";
import { Field } from "../widgets/basics.tsx";
import { Dialog, type Fields, Form } from "../widgets/form.tsx";

const SECONDS_BY_LIFETIME = { "1 hour": 3600, "1 day": 86_400, "7 days": 604_800 };

export function Share({ watch, operator }: { watch: Watch; operator: Operator }): VNode {
  const link = useSignal("");
  const copied = useSignal(false);
  const { stream } = watch;
  const hidden = watch.hidden.value;

  async function makeLink(field: Fields): Promise<void> {
    const ceiling = hidden.length > 0 && { kinds: exclusionsOf(hidden) };
    const token = await operator.mintToken({ stream, ttl: Number(field("ttl")), ...ceiling });
    link.value = RELAY_URL + fragmentOf({ stream, token });
    try {
      await navigator.clipboard.writeText(link.value);
      copied.value = true;
    } catch {
      // The clipboard needs https and the browser's consent; the link can still be copied from its field.
      copied.value = false;
    }
  }

  return (
    <Dialog opener="Share" title="Share a read-only link">
      {() => (
        <Form submit="Make link" onSubmit={makeLink}>
          <p>
            Anyone with the link can watch <strong>{stream}</strong> until it expires.
            {hidden.length > 0 && ` The kinds that are switched off stay hidden from them: ${hidden.join(", ")}.`}
          </p>
          <Field label="Expires after">
            <select name="ttl">
              {Object.entries(SECONDS_BY_LIFETIME).map(([lifetime, seconds]) => (
                <option value={seconds}>{lifetime}</option>
              ))}
            </select>
          </Field>
          {link.value && (
            <Field label="Link" hint={copied.value && "Copied to the clipboard."}>
              <input readOnly value={link.value} onFocus={(event) => event.currentTarget.select()} />
            </Field>
          )}
        </Form>
      )}
    </Dialog>
  );
}
