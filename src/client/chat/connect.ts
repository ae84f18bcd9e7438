import { Link } from "./link.ts";
import type { ChatConnection, Sending, UiChat, UiMessage } from "./types.ts";

export type { ChatConnection };

/** The history comes from the log, and travels through the connection. */
type ConnectOptions<Init> = Omit<Init, "id" | "transport" | "messages"> & ChatConnection;

/**
 * Makes an AI SDK `Chat` that talks to a `createChat` backend. It loads the conversation, follows what other tabs do,
 * and sends approvals and tool outputs. `stop()` cancels the run, and `dispose()` disconnects and lets it go on.
 *
 * @example
 * const chat = connectChat(Chat, { id: "trip-to-lisbon" });
 * const { messages, sendMessage, stop } = useChat({ chat });
 */
export function connectChat<Class extends new (init: never) => UiChat>(
  Chat: Class,
  options: ConnectOptions<ConstructorParameters<Class>[0]>,
): InstanceType<Class> & { dispose(): Promise<void> } {
  const { onFinish } = options as { onFinish?: (event: unknown) => void };
  const chat = new Chat({
    sendAutomaticallyWhen: ({ messages }: { messages: UiMessage[] }) => link.questions.areAnswered(messages.at(-1)),
    ...options,
    transport: {
      resumeStreamIsReplay: true,
      sendMessages: (sending: Sending) => link.send(sending),
      reconnectToStream: async () => link.takeResumed(),
    },
    onFinish(event: unknown) {
      // An automatic request starts within this task, and goes first.
      setTimeout(() => link.catchUp(), 0);
      onFinish?.(event);
    },
  } as never) as InstanceType<Class>;
  const link: Link = new Link(chat, options);

  // The transport cannot tell `stop()` from other aborts, and hears nothing of it while a run waits.
  const stopReading = chat.stop;
  return Object.assign(chat, {
    async stop(): Promise<void> {
      await Promise.all([link.cancel(), stopReading()]);
    },
    dispose(): Promise<void> {
      link.close();
      return stopReading();
    },
  });
}
