// A real A2A server on loopback, in both versions and both bindings. The user's text names the script that it plays.

import { once } from "node:events";
import { Message, Task, TaskArtifactUpdateEvent, TaskStatusUpdateEvent } from "@a2a-js/sdk";
import { AgentEvent, DefaultRequestHandler, InMemoryTaskStore } from "@a2a-js/sdk/server";
import { jsonRpcHandler, restHandler, UserBuilder } from "@a2a-js/sdk/server/express";
import express from "express";

/** What a script can do in its task. */
function taskOf({ taskId, contextId }, bus) {
  const partsOf = (parts) => parts.map((part) => (typeof part === "string" ? { text: part } : part));
  const marked = (adk_type, data) => ({ data, metadata: { adk_type } });
  return {
    status(state, ...parts) {
      const message = { messageId: crypto.randomUUID(), role: "ROLE_AGENT", parts: partsOf(parts) };
      const status = { state: `TASK_STATE_${state}`, message: parts.length ? message : undefined };
      bus.publish(AgentEvent.statusUpdate(TaskStatusUpdateEvent.fromJSON({ taskId, contextId, status })));
    },
    add(artifactId, ...parts) {
      const update = { taskId, contextId, artifact: { artifactId, parts: partsOf(parts) }, append: true };
      bus.publish(AgentEvent.artifactUpdate(TaskArtifactUpdateEvent.fromJSON(update)));
    },
    call: (id, name, args) => marked("function_call", { id, name, args }),
    result: (id, name, response) => marked("function_response", { id, name, response }),
  };
}

export async function startA2aServer() {
  const scripts = new Map();
  const running = new Map();

  const executor = {
    async execute(context, bus) {
      const { taskId, contextId, userMessage, task: earlier } = context;
      const { parts } = Message.toJSON(userMessage);
      const work = running.get(taskId) ?? { script: scripts.get(parts[0].text), stop: new AbortController() };
      work.task = taskOf(context, bus);
      running.set(taskId, work);
      const submitted = { id: taskId, contextId, status: { state: "TASK_STATE_SUBMITTED" } };
      bus.publish(AgentEvent.task(earlier ?? { ...Task.fromJSON(submitted), history: [userMessage] }));
      work.task.status("WORKING");
      await work.script(work.task, { answer: earlier && parts, signal: work.stop.signal });
    },
    async cancelTask(taskId) {
      running.get(taskId).stop.abort();
      running.get(taskId).task.status("CANCELED");
    },
  };

  const supportedInterfaces = ["JSONRPC", "HTTP+JSON"].flatMap((protocolBinding) =>
    ["1.0", "0.3"].map((protocolVersion) => ({ url: "http://127.0.0.1", protocolBinding, protocolVersion })),
  );
  const card = { name: "Harbour desk", supportedInterfaces, capabilities: { streaming: true, extensions: [] } };
  const requestHandler = new DefaultRequestHandler(card, new InMemoryTaskStore(), executor);
  const options = { requestHandler, userBuilder: UserBuilder.noAuthentication, legacyCompat: { enabled: true } };
  const server = express()
    .use("/rpc", jsonRpcHandler(options))
    .use("/rest", restHandler(options))
    .listen(0, "127.0.0.1");
  await once(server, "listening");

  return {
    port: server.address().port,
    /** Gives the text with which a user starts this script. It is played again for each answer. */
    script(play, text = crypto.randomUUID()) {
      scripts.set(text, play);
      return text;
    },
    stop: () => server.close().closeAllConnections(),
  };
}
