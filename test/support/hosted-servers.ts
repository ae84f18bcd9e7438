// Stand-ins for Gemini Interactions and Claude Managed Agents, as handlers for a scene of `startUpstream`. Each keeps
// its state as the service does, refuses what the service refuses, and runs an agent that a test writes.

import { setImmediate } from "node:timers/promises";
import { agentMessage, blocks, INTERACTION_DONE, idle, interactionFrame, preview, RUNNING } from "./hosted-frames.ts";

/** Holds an agent until the test lets it go on. */
export function gate() {
  const { promise, resolve } = Promise.withResolvers<void>();
  return Object.assign(promise, { open: resolve });
}

const STOPPED = Symbol("stopped");

const ignoreStop = (error) => {
  if (error !== STOPPED) throw error;
};

/**
 * One session, `sesn_1`. `agent` plays each turn with the functions of `turnOf`. Unless `isAsync`, the session goes
 * idle while it waits for answers.
 */
export function claudeSession(agent, { isAsync = false } = {}) {
  const session = {
    handle,
    events: [] as any[],
    streams: new Set<any>(),
    /** How many turns an interrupt has stopped. */
    stopped: 0,
    /** Called with each POST. It takes the request over by returning true. */
    intercept: (_seen, _reply): unknown => false,
    cut() {
      for (const { reply } of session.streams) reply.cut();
    },
    ping: () => broadcast({ type: "ping" }),
    post,
  };
  const pending = new Map();
  let queue = Promise.resolve();
  let current: { stop: PromiseWithResolvers<never> } | undefined;
  let ids = 0;

  const newId = () => `sevt_${++ids}`;

  function broadcast(event) {
    for (const stream of session.streams) {
      if (stream.seen.closed) session.streams.delete(stream);
      else if (stream.hasPreviews || !event.type.startsWith("event_")) {
        void stream.reply.write(`event: ${event.type}\ndata: ${JSON.stringify(event)}\n\n`);
      }
    }
  }

  function emit(event) {
    // Two events can have the same time.
    const processed_at = new Date(Date.UTC(2026, 0, 1) + (session.events.length >> 1)).toISOString();
    const whole = { ...event, id: event.id ?? newId(), processed_at };
    session.events.push(whole);
    broadcast(whole);
    return whole.id;
  }

  function turnOf(stop: Promise<never>, input) {
    const pause = (until) => Promise.race([stop, until]);
    async function request(work) {
      emit({ type: "span.model_request_start" });
      try {
        return await work();
      } finally {
        emit({ type: "span.model_request_end", model_usage: { input_tokens: 7, output_tokens: 3 } });
      }
    }
    const answerTo = (id) => {
      const { promise, resolve } = Promise.withResolvers();
      pending.set(id, resolve);
      return promise;
    };
    async function wait(callIds) {
      const answers = Promise.all(callIds.map(answerTo));
      if (!isAsync) emit(idle("requires_action", callIds));
      const given = await pause(answers);
      if (!isAsync) emit(RUNNING);
      return given;
    }
    return {
      input,
      emit,
      pause,
      wait,
      /** Says the texts among `pieces`, and pauses at the promises. */
      say: (...pieces) =>
        request(async () => {
          const id = newId();
          broadcast(preview(id, [])[0]);
          for (const piece of pieces) {
            await pause(typeof piece === "string" ? setImmediate() : piece);
            if (typeof piece === "string") broadcast(preview(id, [piece])[1]);
          }
          emit(agentMessage(id, pieces.filter((piece) => typeof piece === "string").join("")));
        }),
      /** Makes these calls in one request to the model, and gives their ids. */
      call: (...uses) => request(async () => uses.map(emit)),
    };
  }

  async function play(input) {
    const stop = Promise.withResolvers<never>();
    stop.promise.catch(ignoreStop);
    current = { stop };
    emit(RUNNING);
    emit(input);
    await agent(turnOf(stop.promise, input.content[0].text)).catch(ignoreStop);
    current = undefined;
    emit(idle());
  }

  /** What a client that is not the relay posts, too. */
  function post(events) {
    return events.map((given) => {
      const event = { ...given, id: newId() };
      const callId = event.custom_tool_use_id ?? event.tool_use_id;
      if (event.type === "user.message") {
        if (current) broadcast({ ...event, processed_at: null });
        queue = queue.then(() => play(event));
      } else emit(event);
      if (event.type === "user.interrupt" && current) {
        const { stop } = current;
        session.stopped++;
        // A turn takes a moment to wind down.
        setTimeout(() => {
          pending.clear();
          stop.reject(STOPPED);
        }, 100);
      } else if (callId) {
        pending.get(callId)(event);
        pending.delete(callId);
        if (pending.size && !isAsync) emit(idle("requires_action", [...pending.keys()]));
      }
      return { ...event, processed_at: null };
    });
  }

  function faultIn({ events, ...rest }) {
    if (Object.keys(rest).length) return `${Object.keys(rest)[0]}: Extra inputs are not permitted`;
    for (const { type, custom_tool_use_id, tool_use_id = custom_tool_use_id } of events) {
      if (tool_use_id && !pending.has(tool_use_id)) return `No call ${tool_use_id} is open`;
      if (type === "user.message" && pending.size) return `waiting on responses to events [${[...pending.keys()]}]`;
    }
  }

  function listPage({ page = "0", "created_at[gte]": since = "" }) {
    const events = session.events.filter((event) => event.processed_at >= since);
    const next = Number(page) + 4;
    return { data: events.slice(Number(page), next), next_page: next < events.length ? `${next}` : null };
  }

  async function handle(seen, reply) {
    const refuse = (status, message) =>
      reply.json(status, { type: "error", error: { type: "invalid_request_error", message } });
    const route = `${seen.method} ${seen.path.replace(/^\/v1/, "")}`;
    const isBeta = seen.headers["anthropic-version"] && seen.headers["anthropic-beta"]?.includes("managed-agents");
    if (!isBeta) return refuse(400, "The beta header is missing");
    if (route === "POST /sessions") return reply.json(200, { id: "sesn_1", type: "session", status: "idle" });
    if (route === "GET /sessions/sesn_1/events") return reply.json(200, listPage(seen.query));
    if (route === "GET /sessions/sesn_1/events/stream") {
      session.streams.add({ seen, reply, hasPreviews: seen.query["event_deltas[]"] === "agent.message" });
      return reply.write("");
    }
    if (route !== "POST /sessions/sesn_1/events") return refuse(404, "Not found");
    if (session.intercept(seen, reply)) return;
    const fault = faultIn(seen.body);
    return fault ? refuse(400, fault) : reply.json(200, { data: post(seen.body.events) });
  }

  return session;
}

export const userMessage = (text) => ({ type: "user.message", content: blocks(text) });

/**
 * Interactions whose `model` gives each request's steps: a start followed by its deltas, among which a promise is a
 * pause. Without `hasEventIds`, a stream can only be replayed, and then has its input in front.
 */
export function geminiInteractions(model, { hasEventIds = false, canStreamAgain = true } = {}) {
  const service = {
    handle,
    interactions: [] as any[],
    cut() {
      for (const { streams } of service.interactions) for (const { reply } of streams.splice(0)) reply.cut();
    },
    emit,
  };

  function emit(interaction, event) {
    const whole = hasEventIds ? { ...event, event_id: `${interaction.id}/${interaction.events.length}` } : event;
    interaction.events.push(whole);
    for (const stream of interaction.streams) stream.send(whole);
  }

  const summaryOf = ({ id, status }) => ({
    ...{ id, status, model: "model-1" },
    usage: status === "in_progress" ? undefined : { total_input_tokens: 7, total_output_tokens: 3 },
  });

  function extend(step, { type, ...fields }) {
    const textIn = (field, more) => (step[field] = blocks((step[field]?.[0].text ?? "") + more));
    if (type === "text") textIn("content", fields.text);
    else if (type === "thought_summary") textIn("summary", fields.content.text);
    else if (type === "arguments_delta") step.json = (step.json ?? "") + fields.arguments;
    else Object.assign(step, fields);
  }

  async function run(interaction) {
    const { body, steps } = interaction;
    emit(interaction, { event_type: "interaction.created", interaction: summaryOf(interaction) });
    for (const [index, [step, ...deltas]] of model(body).entries()) {
      steps.push({ ...step });
      emit(interaction, { event_type: "step.start", index, step });
      for (const delta of deltas) {
        await (delta instanceof Promise ? delta : setImmediate());
        if (!body.background && interaction.streams.every(({ seen }) => seen.closed)) interaction.status = "cancelled";
        if (interaction.status !== "in_progress") return;
        if (delta instanceof Promise) continue;
        extend(steps[index], delta);
        emit(interaction, { event_type: "step.delta", index, delta });
      }
      emit(interaction, { event_type: "step.stop", index });
    }
    interaction.status = steps.at(-1).type === "function_call" ? "requires_action" : "completed";
    emit(interaction, { event_type: "interaction.completed", interaction: summaryOf(interaction) });
  }

  function listen(interaction, seen, reply, shift = 0) {
    const send = (event) => {
      const index = event.index === undefined ? undefined : event.index + shift;
      if (event.event_type === "interaction.completed")
        return void reply.sse(interactionFrame(event) + INTERACTION_DONE);
      void reply.write(interactionFrame({ ...event, index }));
      if (shift && event.event_type === "interaction.created") {
        void reply.write(interactionFrame({ event_type: "step.start", index: 0, step: inputOf(interaction) }));
        void reply.write(interactionFrame({ event_type: "step.stop", index: 0 }));
      }
    };
    interaction.streams.push({ seen, reply, send });
    return send;
  }

  const inputOf = ({ body: { input } }) =>
    typeof input === "string" ? { type: "user_input", content: blocks(input) } : input.at(-1);

  const wholeOf = (interaction) => ({
    ...summaryOf(interaction),
    system_instruction: interaction.body.system_instruction,
    steps: [
      inputOf(interaction),
      ...interaction.steps.map(({ json, ...step }) => (json ? { ...step, arguments: JSON.parse(json) } : step)),
    ],
  });

  function create(seen, reply) {
    const { body } = seen;
    const id = body.store === false ? "" : `int_${service.interactions.length + 1}`;
    const interaction = { id, body, status: "in_progress", events: [], steps: [], streams: [] };
    service.interactions.push(interaction);
    listen(interaction, seen, reply);
    return run(interaction);
  }

  async function handle(seen, reply) {
    const refuse = (code, message) => reply.json(code, { error: { code, message } });
    const [, id, action] = /\/interactions\/?([^/]*)\/?(.*)/.exec(seen.path) ?? [];
    const find = (wanted) => service.interactions.find((interaction) => interaction.id === wanted);
    if (id === "") {
      const previous = seen.body.previous_interaction_id;
      return previous === undefined || (previous && find(previous)) ? create(seen, reply) : refuse(404, "No such id");
    }
    const interaction = find(id);
    if (!interaction) return refuse(404, "Not found");
    if (action === "cancel") {
      if (!interaction.body.background) return refuse(400, "Only background interactions can be cancelled");
      interaction.status = "cancelled";
    }
    if (seen.query.stream !== "true") return reply.json(200, wholeOf(interaction));
    if (!canStreamAgain) return refuse(400, "This interaction cannot be streamed");
    const after = interaction.events.findIndex(({ event_id }) => event_id && event_id === seen.query.last_event_id);
    await reply.write("");
    const send = listen(interaction, seen, reply, hasEventIds ? 0 : 1);
    for (const event of interaction.events.slice(after + 1)) send(event);
  }

  return service;
}
