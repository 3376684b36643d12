// The few distributions that the profiler needs. A browser test compares its numbers with SciPy's.

const sum = (values) => values.reduce((total, each) => total + each, 0);
const dot = (first, second) => first.reduce((total, each, index) => total + each * second[index], 0);
const clip = (value, low, high) => Math.min(Math.max(value, low), high);
const range = (count) => Array.from({ length: count }, (_, index) => index);

// By Stirling's series, once the argument has been raised above 10.
function logGamma(x) {
  let product = 1;
  for (; x < 10; x += 1) product *= x;
  const series = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / 1680 / x ** 2) / x ** 2) / x ** 2) / x;
  return (x - 0.5) * Math.log(x) - x + Math.log(2 * Math.PI) / 2 + series - Math.log(product);
}

const logBeta = (a, b) => logGamma(a) + logGamma(b) - logGamma(a + b);

// b0 + a1 / (b1 + a2 / (b2 + ...)), by Lentz's method. `termsAt` gives [a, b].
function continuedFraction(first, termsAt) {
  let [value, ahead, behind] = [first, first, 0];
  for (let index = 1; index < 5000; index += 1) {
    const [a, b] = termsAt(index);
    behind = 1 / (b + a * behind || 1e-300);
    ahead = b + a / ahead || 1e-300;
    value *= ahead * behind;
    if (!(Math.abs(ahead * behind - 1) > 1e-14)) break;
  }
  return value;
}

// The chance that a gamma variable of this shape lies above x.
function gammaAbove(shape, x) {
  if (x <= 0) return 1;
  if (x > 1e200) return 0;
  const scale = Math.exp(shape * Math.log(x) - x - logGamma(shape));
  if (x > shape + 1) {
    return scale / continuedFraction(x + 1 - shape, (i) => [i * (shape - i), x + 1 - shape + 2 * i]);
  }
  let [term, total] = [1 / shape, 1 / shape];
  for (let i = 1; term > 1e-16 * total; i += 1) total += term *= x / (shape + i);
  return 1 - scale * total;
}

// The chance that a beta variable lies below x.
function betaBelow(a, b, x) {
  if (x <= 0 || x >= 1) return clip(x, 0, 1);
  if (x > (a + 1) / (a + b + 2) + 1e-12) return 1 - betaBelow(b, a, 1 - x);
  const termsAt = (i) => {
    const m = Math.floor(i / 2);
    return [((i % 2 ? -(a + m) * (a + b + m) : m * (b - m)) * x) / ((a + i - 1) * (a + i)), 1];
  };
  return Math.exp(a * Math.log(x) + b * Math.log1p(-x) - logBeta(a, b)) / a / continuedFraction(1, termsAt);
}

function normalBelow(z) {
  const tail = gammaAbove(0.5, (z * z) / 2) / 2;
  return z < 0 ? tail : 1 - tail;
}

// By Newton's method on the log of the lower tail.
function normalQuantile(chance) {
  if (chance > 0.5) return -normalQuantile(1 - chance);
  if (chance < 1e-290) return -Infinity;
  let z = -Math.sqrt(-2 * Math.log(2 * chance));
  for (let turn = 0; turn < 5; turn += 1) {
    const below = normalBelow(z);
    z -= Math.log(below / chance) * below * Math.sqrt(2 * Math.PI) * Math.exp((z * z) / 2);
  }
  return z;
}

// Null df are infinite.
function tBelow(df, t) {
  if (df === null || df > 1e7) return normalBelow(t);
  const tail = betaBelow(df / 2, 0.5, df / (df + t * t)) / 2;
  return t < 0 ? tail : 1 - tail;
}

const knownQuantiles = new Map();

// The t that is exceeded, either way, with this chance.
function tCritical(df, alpha) {
  const key = `${df && df.toPrecision(7)} ${alpha}`;
  if (!knownQuantiles.has(key)) {
    let log = 5;
    for (let step = 10; step > 1e-9; step /= 2) log += 2 * tBelow(df, -Math.exp(log)) > alpha ? step : -step;
    knownQuantiles.set(key, Math.exp(log));
  }
  return knownQuantiles.get(key);
}

// The chance of at most so many. Overdispersed counts are negative binomial or beta-binomial.
function countAtMost(count, family, mean, trials, dispersion) {
  if (count < 0 || (family === "binomial" && count >= trials)) return count < 0 ? 0 : 1;
  if (family === "poisson") {
    return dispersion <= 1 ? gammaAbove(count + 1, mean * trials) : betaBelow((mean * trials) / (dispersion - 1), count + 1, 1 / dispersion);
  }
  if (dispersion <= 1 || trials === 1) return betaBelow(trials - count, count + 1, 1 - mean);
  const size = Math.max(trials - dispersion, 1e-6) / (dispersion - 1);
  const [a, b] = [size * mean, size * (1 - mean)];
  const logOf = (k) => logBeta(k + a, trials - k + b) - logBeta(a, b) - logBeta(k + 1, trials - k + 1);
  return sum(range(count + 1).map((k) => Math.exp(logOf(k)) / (trials + 1)));
}
