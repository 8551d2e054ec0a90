// Waiting, in ways that end with the view and cost nothing while the tab is hidden.

/** Resolve after a delay and once the tab is visible, or as soon as the signal aborts. */
export function pause(milliseconds, signal) {
  return new Promise((resolve) => {
    if (signal.aborted) return resolve();
    const over = new AbortController();
    const finish = () => {
      clearTimeout(timer);
      over.abort();
      resolve();
    };
    const timer = setTimeout(() => {
      if (document.hidden) document.addEventListener("visibilitychange", finish, { signal: over.signal });
      else finish();
    }, milliseconds);
    signal.addEventListener("abort", finish, { signal: over.signal });
  });
}

/** Return a function that gives a new signal and aborts the last, so a slow reply cannot win. */
export function latestOnly(parent) {
  let current;
  return () => {
    current?.abort();
    current = new AbortController();
    return parent ? AbortSignal.any([parent, current.signal]) : current.signal;
  };
}
