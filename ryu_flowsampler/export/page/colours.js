// The colours of theme.css, for what is painted by script.

const dark = matchMedia("(prefers-color-scheme: dark)");
const cache = new Map();
dark.addEventListener("change", () => cache.clear());

export const onThemeChange = (listener) => dark.addEventListener("change", listener);

export function colour(name) {
  if (!cache.has(name)) {
    cache.set(
      name,
      getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim(),
    );
  }
  return cache.get(name);
}

/** The colour at `share`, from 0 to 1, of the "load" or the "traffic" ramp. */
export function ramp(name, share) {
  const position = 2 * Math.min(Math.max(share, 0), 1);
  const stop = position > 1 ? 1 : 0;
  const channel = (step, at) => parseInt(colour(`${name}-${step}`).slice(at, at + 2), 16);
  const mix = (at) =>
    channel(stop, at) + (channel(stop + 1, at) - channel(stop, at)) * (position - stop);
  return `rgb(${[1, 3, 5].map((at) => Math.round(mix(at))).join(" ")})`;
}
