// Numbers and terms as the page writes them.

const NONE = "–";
const GROUPED = new Intl.NumberFormat("en"); // Made once, since a table has thousands of numbers.

export const whole = (value) => (value == null ? NONE : GROUPED.format(value));
export const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
export const decimal = (value) => (value == null ? NONE : value.toFixed(3));
export const percent = (share) => (share == null ? NONE : `${Math.round(100 * share)}%`);
export const bytes = (count) => scaled(count, 1024, ["B", "KiB", "MiB", "GiB", "TiB"]);
export const duration = (microseconds) => scaled(microseconds, 1000, ["µs", "ms", "s"]);

export function listed(names, most = 4) {
  const rest = names.length > most ? ` and ${names.length - most} more` : "";
  return names.slice(0, most).join(", ") + rest;
}

const AGAINST_TRUTH = {
  score: "Accuracy", reference: "true state", right: "right", wrong: "wrong",
};
const AGAINST_MAJORITY = {
  score: "Agreement", reference: "majority", right: "with the majority", wrong: "against the majority",
};

export const termsFor = (stretch) => (stretch.against === "truth" ? AGAINST_TRUTH : AGAINST_MAJORITY);

function scaled(value, base, units) {
  if (value == null || !Number.isFinite(value)) return NONE;
  let at = 0;
  for (; value >= base && at < units.length - 1; at++) value /= base;
  return `${value.toFixed(at && value < 100 ? 1 : 0)} ${units[at]}`;
}
