// Runs a task again and again: never two at once, and not at all while the tab is hidden.

// The page rests this many times as long as its last round took, so a busy controller is asked less.
const REST = 4;
const LONGEST_MS = 15_000;

/** `task` resolves to the least wait before its next run, in ms. Returns "run as soon as you can". */
export function poll(task) {
  let timer;
  let running = false;
  let again = false;

  async function run() {
    clearTimeout(timer);
    again = running;
    if (running || document.hidden) return;
    running = true;
    const began = performance.now();
    let wait = LONGEST_MS;
    try {
      wait = await task();
    } finally {
      running = false;
      const rest = Math.min(Math.max(wait, REST * (performance.now() - began)), LONGEST_MS);
      timer = setTimeout(run, again ? 0 : rest);
    }
  }

  document.addEventListener("visibilitychange", run);
  run();
  return run;
}
