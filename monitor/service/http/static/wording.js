// Numbers, times and names as the page writes them.

export const whole = (count) => count.toLocaleString("en");
export const counted = (count, one, many) => `${whole(count)} ${count === 1 ? one : many}`;
export const instant = (time) => new Date(time).toISOString().replace("T", " ").replace(/\.\d+Z$/, " UTC");
export const spaced = (identifier) => identifier.replaceAll("_", " ");
export const lineName = (one, other) => `${one} – ${other}`;
export const byName = new Intl.Collator("en", { numeric: true }).compare;

/** To three digits, in the largest unit of which there are two or more. */
export function duration(seconds) {
  const units = [[86_400, "days"], [3600, "h"], [60, "min"], [1, "s"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [0.001, "ms"];
  return `${Number((seconds / size).toPrecision(3))} ${unit}`;
}

export function ratio(value) {
  if (value === null) return "–";
  return value < 100 ? value.toFixed(2) : whole(Math.round(value));
}

/** A value to the second digit of its standard deviation. */
export function ohms(value, deviation) {
  if (value === null) return "not known";
  if (!deviation) return `${value.toPrecision(4)} Ω`;
  const decimals = Math.min(12, Math.max(0, 1 - Math.floor(Math.log10(deviation))));
  return `${value.toFixed(decimals)} ± ${deviation.toFixed(decimals)} Ω`;
}
