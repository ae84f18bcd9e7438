import { toJsonSchema } from "@valibot/to-json-schema";
import * as v from "valibot";
import { STATUS_BY_CODE } from "../../base/errors.ts";
import { type Json, obj } from "../../base/json.ts";
import { STREAM_ID } from "../../base/stream-id.ts";
import type { Schema } from "../../base/validate.ts";
import type { Operation, Reply } from "./operation.ts";

const ERROR = v.object({
  error: v.object({
    code: v.picklist(Object.keys(STATUS_BY_CODE)),
    message: v.string(),
    upstreamStatus: v.optional(v.number()),
  }),
});

const SECURITY: Record<Operation["access"], Json[]> = {
  key: [{ key: [] }],
  "vendor-key": [{ key: [] }],
  read: [{ key: [] }, { token: [] }, { tokenInQuery: [] }, {}],
  cancel: [{ key: [] }, { token: [] }],
  approve: [{ key: [] }, { token: [] }],
  open: [],
};

const SECURITY_SCHEMES = {
  key: { type: "http", scheme: "bearer", description: "RELAY_API_KEY." },
  token: { type: "http", scheme: "bearer", bearerFormat: "JWT", description: "From POST /v1/tokens." },
  tokenInQuery: { type: "apiKey", in: "query", name: "token" },
};

/** A check that JSON Schema cannot express is left out. A custom schema is one for objects. */
function jsonSchema(schema: Schema): Json {
  const { $schema: _dialect, ...rest } = toJsonSchema(schema, {
    target: "draft-2020-12",
    typeMode: "output",
    errorMode: "ignore",
    overrideSchema: ({ valibotSchema }) => (valibotSchema.type === "custom" ? { type: "object" } : undefined),
  });
  return rest;
}

function content({ schema, mediaType }: Omit<Reply, "description">): Json | undefined {
  if (schema) return { "application/json": { schema: jsonSchema(schema) } };
  return mediaType ? { [mediaType]: { schema: { type: "string" } } } : undefined;
}

const templateOf = (path: string): string => path.replace(/:(\w+)/g, "{$1}").replace("*", "{path}");

function parameters({ path, query, headers = {} }: Operation): Json[] {
  const inPath = [...templateOf(path).matchAll(/\{(\w+)\}/g)].map(([, name]) => {
    const pattern = name === "id" ? STREAM_ID.source : undefined;
    return { name, in: "path", required: true, schema: { type: "string", pattern } };
  });
  const inQuery = Object.entries(obj(query && jsonSchema(query).properties)).map(([name, schema]) => {
    return { name, in: "query", description: obj(schema).description, schema };
  });
  const inHeader = Object.entries(headers).map(([name, description]) => {
    return { name, in: "header", description, schema: { type: "string" } };
  });
  return [...inPath, ...inQuery, ...inHeader];
}

function describe(operation: Operation): Json {
  const request = content({ schema: operation.body, mediaType: operation.rawBody });
  const replies = Object.entries(operation.replies).map(([status, reply]) => {
    return [status, { description: reply.description, content: content(reply) }];
  });
  return {
    operationId: operation.id,
    summary: operation.summary,
    security: SECURITY[operation.access],
    parameters: parameters(operation),
    requestBody: request && { required: true, content: request },
    responses: { ...Object.fromEntries(replies), default: { $ref: "#/components/responses/Error" } },
  };
}

/** `base` is the prefix under which the app is mounted. */
export function openApiDocument(operations: Operation[], base: string): Json {
  const paths: Record<string, Json> = {};
  for (const operation of operations) {
    const path = templateOf(operation.path);
    paths[path] = { ...paths[path], [operation.method === "all" ? "post" : operation.method]: describe(operation) };
  }
  const error = { description: "The message says how to mend it.", content: content({ schema: ERROR }) };
  return {
    openapi: "3.1.0",
    info: { title: "agent-stream-relay", version: "1" },
    servers: [{ url: base || "/" }],
    paths,
    components: { securitySchemes: SECURITY_SCHEMES, responses: { Error: error } },
  };
}
