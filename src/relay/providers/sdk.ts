/** What a vendor's SDK sends and expects, beyond what all SDKs do. Headers are named in lower case. */
export interface Sdk {
  /** Where it puts its key, if not in `Authorization`. */
  keyHeader?: string;
  /** A header whose value it repeats when it retries a request. */
  requestIdHeader?: string;
  /** The headers that say which API is meant, and so go with every later call about a run too. */
  apiHeaders?: RegExp;
  /** The headers that describe one request. */
  requestHeaders?: RegExp;
  /** The headers of a response that it reads. */
  responseHeaders?: RegExp;
  /** The paths of its calls without a stream that can move a run which the relay knows. */
  movesRun?: RegExp;
  /** The fields of a request, besides its messages, that tell the model what it is. */
  instructionFields?: string[];
  /** A header that marks a file's upload, whatever content type the request names. */
  uploadHeader?: string;
  /** The paths that begin in front of the API's version, and not under it. */
  rootPaths?: RegExp;
  /** A response's header with an address that the SDK calls next, with its key. */
  linkHeader?: string;
  /** The same as a field of the JSON that these paths answer with. */
  linkField?: { name: string; paths: RegExp };
}
