
// What `predict` and `window` compute, for one coded point. `profiler.py` writes the data.

const quadratic = (form, row) => dot(row, form.map((line) => dot(line, row)));

function decode(factor, coded) {
  if (factor.isLog) return factor.atZero * (factor.atOne / factor.atZero) ** coded;
  return factor.atZero + coded * (factor.atOne - factor.atZero);
}

function encode(factor, natural) {
  if (factor.isLog) return Math.log(natural / factor.atZero) / Math.log(factor.atOne / factor.atZero);
  return (natural - factor.atZero) / (factor.atOne - factor.atZero);
}

// The intercept and the primary columns.
function rowOf(response, point) {
  const { feature_factor, feature_label, combinations, offsets, products } = response.columns;
  const features = feature_factor.map((j, index) => (feature_label[index] < 0 ? point[j] : +(point[j] === feature_label[index])));
  const basis = [1, ...offsets.map((offset, b) => offset + sum(features.map((each, f) => each * combinations[f][b])))];
  const row = [1, ...products[0].map((_, column) => products.reduce((total, line) => total * basis[line[column]], 1))];
  if (!response.mixing) return row;
  return [1, ...products[0].map((_, column) => sum(row.map((each, index) => each * response.mixing[index][column])))];
}

function meanOf(link, predictor) {
  const root = (base) => (base > 0 ? base ** (1 / link.power) : link.power < 0 ? Infinity : 0);
  const means = {
    identity: () => (link.is_chance ? clip(predictor, 0, 1) : predictor),
    log: () => Math.exp(predictor),
    logit: () => 1 / (1 + Math.exp(-predictor)),
    probit: () => normalBelow(predictor),
    cloglog: () => -Math.expm1(-Math.exp(predictor)),
    sqrt: () => predictor ** 2,
    inverse: () => 1 / predictor,
    power: () => root(predictor),
    "box-cox": () => root(1 + link.power * predictor),
  };
  return means[link.name]();
}

// The standard error of the predictor, or of a new run, with its df. In strata they are Kenward and Roger's.
function errorOf(response, row, ofARun) {
  const extra = ofARun ? response.ofARun : 0;
  const error = Math.sqrt(response.variance * (quadratic(response.covariance, row) + extra));
  if (!response.slopes) return [error, response.df];
  const known = quadratic(response.known, row);
  if (response.hidden && quadratic(response.hidden, row) > 1e-8 * known) return [NaN, 1];
  const slopes = response.slopes.map((form, index) => quadratic(form, row) + (ofARun ? response.shares[index] : 0));
  return [error, (2 * (known + extra) ** 2) / quadratic(response.uncertainty, slopes)];
}

function predict(response, point) {
  const row = rowOf(response, point);
  const [predictor, [error, df]] = [dot(row, response.estimates), errorOf(response, row, false)];
  const half = tCritical(df, response.alpha) * error;
  const least = ["sqrt", "inverse"].includes(response.link.name) ? 0 : -Infinity;
  const ends = [predictor - half, predictor + half].map((each) => meanOf(response.link, Math.max(each, least)));
  return { estimate: meanOf(response.link, predictor), lower: Math.min(...ends), upper: Math.max(...ends) };
}

// The chances that a new run falls below its lower limit, and above its upper.
function tailsOf(response, point) {
  const row = rowOf(response, point);
  const predictor = dot(row, response.estimates);
  if (response.onScale) {
    const [{ limits, sign }, [error, df]] = [response.onScale, errorOf(response, row, true)];
    return [1, -1].map((side, index) => tBelow(df, (side * sign * (limits[index] - predictor)) / error));
  }
  const { family, trials, variance, df } = response;
  const square = errorOf(response, row, false)[0] ** 2 + dot(response.betweenUnits, row.map((each) => each ** 2));
  const below = (limit, mean, isUpper) => {
    if (family === "normal") return tBelow(df, (limit - mean) / Math.sqrt(variance));
    if (family === "gamma") return 1 - gammaAbove(1 / variance, limit / variance / Math.max(mean, 1e-300));
    const count = isUpper ? Math.floor(limit * trials + 1e-9) : Math.ceil(limit * trials - 1e-9) - 1;
    return countAtMost(count, family, clip(mean, 1e-12, family === "binomial" ? 1 - 1e-12 : 1e12), trials, variance);
  };
  return response.limits.map((limit, isUpper) => {
    if (limit === null) return 0;
    const [scores, weights] = response.rule;
    const means = scores.map((score) => meanOf(response.link, predictor + score * Math.sqrt(square)));
    const chance =
      family === "normal" && response.link.name === "identity"
        ? tBelow(df, (limit - predictor) / Math.sqrt(square + variance))
        : dot(weights, means.map((mean) => below(limit, mean, isUpper)));
    return isUpper ? 1 - chance : chance;
  });
}

// The point as it is in use, for one draw of the variation.
function varied(data, point, normals) {
  const moved = [...point];
  data.window.varying.forEach(([j, deviation], index) => {
    const [factor, setting] = [data.factors[j], decode(data.factors[j], point[j])];
    const least = factor.isLog ? data.window.leastShare * setting : factor.isComponent ? 0 : -Infinity;
    moved[j] = encode(factor, Math.max(setting + deviation * normals[index], least));
  });
  const total = sum(moved.filter((_, j) => data.factors[j].isComponent));
  return moved.map((each, j) => (data.factors[j].isComponent ? each / total : each));
}

// Of each response that has limits, and of all of them, by Genz's method.
function chancesAt(data, point) {
  const { normals, uniform, root } = data.window;
  const limited = data.responses.filter((each) => each.limits);
  const tails = normals.map((own) => limited.map((response) => tailsOf(response, varied(data, point, own))));
  const each = limited.map((_, j) => sum(tails.map((own) => Math.max(1 - sum(own[j]), 0))) / tails.length);
  const scores = tails.map((own) => own.map(([below, above]) => [normalQuantile(below), -normalQuantile(above)]));
  const ofDraws = uniform.map((shares, draw) => {
    let chance = 1;
    const drawn = [];
    scores[draw % scores.length].forEach((limits, j) => {
      const [below, within] = limits.map((limit) => normalBelow((limit - dot(drawn, root[j])) / root[j][j]));
      chance *= Math.max(within - below, 0);
      drawn.push(normalQuantile(clip(below + shares[j] * (within - below), 1e-15, 1 - 1e-15)));
    });
    return chance;
  });
  return { each: new Map(limited.map((response, j) => [response, each[j]])), all: Math.min(sum(ofDraws) / uniform.length, ...each) };
}

// A constraint comes as the tree that jaxdoe parsed: [kind, operation, arguments]. No text is ever run.
function valueOf(data, point, [, operation, parts]) {
  if (operation === "constant") return parts[0];
  if (operation === "factor") return decode(data.factors[parts[0]], point[parts[0]]);
  const [a, b] = parts.map((each) => valueOf(data, point, each));
  const isEqual = Math.abs(a - b) <= 1e-7 * (Math.abs(a) + Math.abs(b)) + 1e-12;
  const results = {
    "+": a + b, "-": a - b, "*": a * b, "/": a / b, "**": a ** b,
    abs: Math.abs(a), sqrt: Math.sqrt(a), exp: Math.exp(a), log: Math.log(a),
    and: a && b, or: a || b, not: !a, count: +a,
    "<": a < b && !isEqual, "<=": a < b || isEqual, ">": a > b && !isEqual, ">=": a > b || isEqual,
    "==": isEqual, "!=": !isEqual,
  };
  return results[operation];
}

// By `limits` and `hold`.
const isAllowed = (data, point) => data.factors.every(({ allowed }, j) => point[j] > allowed[0] - 1e-7 && point[j] < allowed[1] + 1e-7);

function isFeasible(data, point) {
  const squares = point.filter((_, j) => !data.factors[j].isLabel && !data.factors[j].isComponent).map((each) => each ** 2);
  return (
    data.factors.every((factor, j) => point[j] > factor.low - 1e-7 && point[j] < factor.high + 1e-7) &&
    (data.radius === null || sum(squares) < data.radius ** 2 + 1e-7) &&
    data.constraints.every((each) => valueOf(data, point, each))
  );
}
