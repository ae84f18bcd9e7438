// A model of all that surrounds a run's life cycle: the log, the upstream, the clock and the runtime.

const FAILURE = { code: "upstream_error", message: "Refused." };
const ANSWERED = { answers: { outputs: [], approvals: [] }, shared: false };

/** The work that must be under way for a state to be left before its deadline. */
const TASKS_BY_STATE = {
  starting: ["send"],
  answering: ["send"],
  streaming: ["read"],
  ingesting: ["read"],
  checking: ["poll"],
  recovering: ["resume", "poll"],
};

function check(holds, rule) {
  if (!holds) throw new Error(rule);
}

/** Gives happenings to `next` as the driver does, and throws when a step breaks a rule. */
export class World {
  state: any = { is: "idle" };
  now = 1_000_000_000;
  /** What the log says of the run. */
  run: any = { is: "over" };
  task: string | undefined;
  isTelling = false;
  rounds = 0;
  begun = 0;
  ended = 0;
  trail: string[] = [];
  next;
  random;

  constructor(next, random) {
    this.next = next;
    this.random = random;
  }

  copy(): World {
    return Object.assign(new World(this.next, this.random), this, { trail: [...this.trail] });
  }

  /** Returns the verdict on a command that was not taken. */
  happen(what) {
    this.trail.push(`${this.state.is}/${this.run.is}: ${what.type}`);
    const step = this.next(this.state, { ...what, now: this.now, run: this.run });
    const { state, events = [], effects = [], verdict } = step;
    if (verdict) {
      check(
        state === this.state && events.length + effects.length === 0,
        "a command that is not taken changes nothing",
      );
      check(verdict !== "hold" || state.deadline !== undefined, "a command is held only until a deadline");
      return verdict;
    }
    this.state = state;
    for (const { log } of events) {
      if (log === "begin") this.#begin({ is: "unnamed" });
      else if (log === "end" || log === "fail") this.#end();
    }
    // The stream is erased, and its run with it.
    if (what.type === "delete" && this.run.is !== "over") this.#end();
    for (const effect of effects) this.#perform(effect, what);

    check(state.is !== "idle" || this.run.is === "over", "no run is open while the stream is idle");
    check(state.is !== "waiting" || this.run.is === "waiting", "only a waiting run keeps the stream waiting");
    check(["idle", "waiting"].includes(state.is) || Number.isFinite(state.deadline), "a busy state has a deadline");
    check(TASKS_BY_STATE[state.is]?.includes(this.task) ?? true, "what a state waits for is under way");
    check(!["idle", "waiting"].includes(state.is) || !this.task, "no connection outlasts its state");
    return undefined;
  }

  /** One thing that can happen now, at random. */
  turn(): void {
    this.now += this.random(400);
    const roll = this.random(20);
    const isAtRest = this.state.is === "idle" || this.state.is === "waiting";
    if (roll === 0) this.restart();
    else if (roll < 3) this.passDeadline();
    else if (roll === 3) this.happen({ type: "cancel", canWait: this.#flip(), isTold: this.random(4) === 0 });
    else if (roll === 4 && this.random(8) === 0) this.happen({ type: "delete", canWait: this.#flip() });
    else if (roll < 7 || isAtRest) this.#command();
    else if (this.isTelling && this.state.is === "cancelling" && roll < 14) this.#told();
    else if (this.task) this.#progress();
    else this.passDeadline();
  }

  restart(): void {
    Object.assign(this, { state: JSON.parse(JSON.stringify(this.state)), task: undefined, isTelling: false });
    this.happen({ type: "restarted" });
  }

  passDeadline(): void {
    if (this.state.deadline === undefined) return;
    this.now = Math.max(this.now, this.state.deadline);
    this.happen({ type: "due" });
  }

  #flip = () => this.random(2) === 0;
  #pick = (...items) => items[this.random(items.length)];

  #command(): void {
    if (this.happen({ type: "check-free", canWait: this.#flip() })) return;
    const message = this.#flip() ? { id: "u1", text: "Hello" } : undefined;
    const start = { type: "start", isCertain: this.#flip(), message };
    const answers = [{ type: "answer" }, { type: "answer" }, { type: "bypassed", answered: ANSWERED }];
    this.happen(this.#pick(start, { type: "ingest" }, ...(this.state.is === "waiting" ? answers : [start])));
  }

  #told(): void {
    this.isTelling = false;
    this.happen({ type: "told", answer: this.#pick("agreed", "refused", "none") });
  }

  #progress(): void {
    const { task } = this;
    if (task === "read" && this.random(4) > 0) {
      this.#move();
      this.happen({ type: "moved" });
      return;
    }
    this.task = undefined;
    const succeeds = this.random(4) > 0;
    if (task === "read") this.happen({ type: "closed", cause: "Cut.", hasMoved: succeeds, isWhole: this.#flip() });
    else if (task === "send") {
      const accepted = { type: "accepted", answered: this.state.is === "answering" ? ANSWERED : undefined };
      this.happen(succeeds ? accepted : { type: "refused", failure: FAILURE, isUnanswered: this.#flip() });
    } else if (!succeeds) this.happen({ type: "unrecovered", cause: "Down.", isTransient: this.#flip(), waitMs: 0 });
    else if (task === "resume" && this.#flip()) this.happen({ type: "resumed" });
    else {
      const hasMoved = this.#flip();
      if (hasMoved) this.#move();
      this.happen({ type: "polled", hasMoved });
    }
  }

  /** The upstream names its run, or that run goes on, waits or ends. */
  #move(): void {
    const { is, round: _round, ...reach } = this.run;
    if (is === "over" || is === "unnamed") {
      const cancels = this.#pick(undefined, "by-call", "confirmed");
      const expiresAt = this.#pick(undefined, this.now + 600_000, this.now - 600_000);
      const named = { is: "running", canRecover: this.#flip(), cancels, expiresAt };
      // A response can hold several runs, but one that is being cancelled is hung up on.
      if (is === "unnamed") this.run = named;
      else if (this.state.is !== "cancelling") this.#begin(named);
    } else if (this.random(3) === 0) this.#end();
    else this.run = this.#flip() ? { is: "waiting", round: ++this.rounds, ...reach } : { is: "running", ...reach };
  }

  #begin(run): void {
    check(this.run.is === "over" || this.run.is === "waiting", "a run begins only when the last has ended or waits");
    if (this.run.is === "waiting") this.#end();
    this.begun++;
    this.run = run;
  }

  #end(): void {
    check(this.run.is !== "over", "a run ends only once");
    this.ended++;
    this.run = { is: "over" };
  }

  #perform(effect, { type }): void {
    if (effect === "hang-up") this.task = undefined;
    else if (effect === "tell-to-cancel") this.isTelling = true;
    else if (effect !== "close-calls") {
      check(effect !== "send" || type === "start" || type === "answer", "a request leaves once, on its own command");
      check(!this.task, "one thing at a time is under way upstream");
      this.task = effect;
    }
  }
}
