/** Calls to another process that await their answers, each matched by an id. */
export class Calls {
  #waiting = new Map<number, PromiseWithResolvers<unknown>>();
  #lastId = 0;
  #ended: Error | undefined;

  make<Result>(send: (id: number) => void): Promise<Result> {
    if (this.#ended) return Promise.reject(this.#ended);
    const call = Promise.withResolvers<unknown>();
    this.#waiting.set(++this.#lastId, call);
    send(this.#lastId);
    return call.promise as Promise<Result>;
  }

  answer(id: number, result: unknown, error: string | undefined): void {
    const call = this.#waiting.get(id);
    this.#waiting.delete(id);
    if (error === undefined) call?.resolve(result);
    else call?.reject(new Error(error));
  }

  /** Fails the calls that wait, and all later ones. */
  end(reason: string): void {
    this.#ended = new Error(reason);
    for (const id of this.#waiting.keys()) this.answer(id, undefined, reason);
  }
}
