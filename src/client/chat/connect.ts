import { ClientError } from "../errors.ts";
import { Backend } from "./backend.ts";
import { Link } from "./link.ts";
import { QueueView } from "./queue.ts";
import { SnapshotStore } from "./store.ts";
import { followMounts } from "./strict-mode.ts";
import type { ChatConnection, ChatControls, Sending, UiChat, UiMessage } from "./types.ts";

type ChatClass = new (init: never) => UiChat;

/** The history comes from the log, and travels through the connection. */
type ConnectOptions<Init> = Omit<Init, "id" | "transport" | "messages"> & ChatConnection;

/** The options of `Chat` that matter to the connection. */
interface ChatInit {
  onFinish?: (event: unknown) => void;
  generateId?: () => string;
  experimental_queue?: boolean;
}

/** A question that was refused can stand after the message whose calls are being answered. */
function withoutLater(sending: Sending): Sending {
  const { messages, messageId } = sending;
  const at = messages.findLastIndex(({ id }) => id === messageId);
  return at < 0 ? sending : { ...sending, messages: messages.slice(0, at + 1) };
}

/**
 * Makes an AI SDK `Chat` that talks to a `createChat` backend. It loads the conversation, follows what other tabs do,
 * and sends approvals and tool outputs. `stop()` cancels the run, and `dispose()` disconnects and lets it go on.
 *
 * @example
 * const chat = useMemo(() => connectChat(Chat, { id }), [id]);
 * useEffect(() => () => void chat.dispose(), [chat]);
 * const { messages, sendMessage, stop } = useChat({ chat });
 */
export function connectChat<Class extends ChatClass>(
  Chat: Class,
  options: ConnectOptions<ConstructorParameters<Class>[0]>,
): InstanceType<Class> & ChatControls {
  const { id, api, pageSize = 1 } = options;
  if (!Number.isInteger(pageSize) || pageSize < 1) {
    throw new ClientError("bad_options", "`pageSize` must be a whole number of turns, 1 or more.");
  }
  const { onFinish, generateId, experimental_queue: hasOwnQueue } = options as ChatInit;
  const chat = new Chat({
    sendAutomaticallyWhen: ({ messages }: { messages: UiMessage[] }) => link.questions.areAnswered(messages),
    ...options,
    transport: {
      resumeStreamIsReplay: true,
      sendMessages(sending: Sending) {
        onPrepared?.();
        return link.send(withoutLater(sending));
      },
      reconnectToStream: async () => link.takeResumed(),
    },
    onFinish(event: unknown) {
      // An automatic request starts within this task, and goes first.
      setTimeout(() => link.catchUp(), 0);
      onFinish?.(event);
    },
  } as never) as InstanceType<Class>;

  const [backend, store] = [new Backend(options), new SnapshotStore()];
  const queue = new QueueView(backend, store);
  const newLink = (): Link => new Link({ chat, connection: options, backend, store, queue });
  let link = newLink();

  const { stop: stopReading, sendMessage: sendNow, resumeStream: resumeNow } = chat;
  function disconnect(): Promise<void> {
    link.close();
    return stopReading();
  }
  function connect(): void {
    if (link.isClosed) link = newLink();
  }
  followMounts(chat, `${api} ${id}`, { connect, disconnect });

  // `Chat` still looks idle while it prepares a message, which takes as long as reading its files.
  let preparing: Promise<void> | undefined;
  let onPrepared: (() => void) | undefined;
  const sendFirst: UiChat["sendMessage"] = (message, request) => {
    let done = (): void => {};
    preparing = new Promise<void>((resolve) => (done = resolve)).then(() => (preparing = undefined));
    onPrepared = done;
    return sendNow(message, request).finally(done);
  };

  const sendMessage: UiChat["sendMessage"] = (message, request) => {
    const isNew = message && !message.messageId;
    if (!isNew || hasOwnQueue) return sendNow(message, request);
    if (preparing) return preparing.then(() => sendMessage(message, request));
    if (!link.mustQueue) return sendFirst(message, request);
    // A `Chat` of its own turns the text and the files into a message, and leaves the answer in progress alone.
    const sendMessages = async (sending: Sending): Promise<ReadableStream> => {
      await queue.add(sending);
      return new ReadableStream({ start: (controller) => controller.close() });
    };
    return new Chat({ generateId, transport: { sendMessages } } as never).sendMessage(message, request);
  };

  const controls: ChatControls = {
    subscribe: store.subscribe,
    getSnapshot: store.get,
    loadOlder: () => link.loadOlder(),
    resend: (messageId) => queue.resend(messageId),
    discard: (messageId) => queue.discard(messageId),
    dispose: disconnect,
  };
  // The transport cannot tell `stop()` from other aborts, and hears nothing of it while a run waits.
  const stop = async (): Promise<void> => void (await Promise.all([link.cancel(), stopReading()]));
  // The chat resumes by itself. With nothing to resume, `Chat` would call itself ready in the middle of an answer.
  const resumeStream = async (): Promise<void> => (link.isResuming ? resumeNow() : undefined);
  return Object.assign(chat, controls, { sendMessage, stop, resumeStream } as object);
}
