import { useSignal } from "@preact/signals";
import type { ComponentChildren, VNode } from "preact";
import { useId, useRef } from "preact/hooks";
import { Alert } from "./basics.tsx";

/** Reads a field of the submitted form by its name. */
export type Fields = (name: string) => string;

interface FormProps {
  submit: string;
  onSubmit(field: Fields): unknown;
  children?: ComponentChildren;
}

/** Runs one piece of work at a time, and keeps its failure as an alert to show. */
export function useTask(): { busy: boolean; alert: VNode | undefined; run(work: () => unknown): Promise<void> } {
  const busy = useSignal(false);
  const failure = useSignal("");
  return {
    busy: busy.value,
    alert: failure.value ? <Alert>{failure.value}</Alert> : undefined,
    async run(work) {
      if (busy.value) return;
      busy.value = true;
      failure.value = "";
      try {
        await work();
      } catch (error) {
        failure.value = (error as Error).message;
      }
      busy.value = false;
    },
  };
}

export function Form({ submit, onSubmit, children }: FormProps): VNode {
  const task = useTask();
  return (
    <form
      onSubmit={(event) => {
        event.preventDefault();
        const data = new FormData(event.currentTarget);
        void task.run(() => onSubmit((name) => String(data.get(name) ?? "")));
      }}
    >
      {children}
      {task.alert}
      <button type="submit" class="primary" aria-disabled={task.busy}>
        {submit}
      </button>
    </form>
  );
}

interface DialogProps {
  /** The text of the button that opens it. */
  opener: string;
  title: string;
  children(close: () => void): ComponentChildren;
}

/** The content stays mounted while closed, so what was typed is there the next time. */
export function Dialog({ opener, title, children }: DialogProps): VNode {
  const dialog = useRef<HTMLDialogElement>(null);
  const titleId = useId();
  const close = (): void => dialog.current?.close();
  return (
    <>
      <button type="button" onClick={() => dialog.current?.showModal()}>
        {opener}
      </button>
      <dialog ref={dialog} aria-labelledby={titleId}>
        <h2 id={titleId}>{title}</h2>
        {children(close)}
        <button type="button" class="quiet close" aria-label="Close" onClick={close}>
          ✕
        </button>
      </dialog>
    </>
  );
}
