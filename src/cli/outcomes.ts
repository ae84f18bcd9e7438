// How a check ends if it does not pass. Any other error is a failure too, whose message comes from the relay.

/** The message is the cause. */
export class CheckFailure extends Error {
  readonly fix: string | undefined;

  constructor(cause: string, fix?: string) {
    super(cause);
    this.fix = fix;
  }
}

/** The message says why the check cannot be made. */
export class CheckSkipped extends Error {}
