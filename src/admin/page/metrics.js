// One reading of /metrics, and the sums that the page makes from two of them.

class Scrape {
  constructor(text) {
    this.time = performance.now() / 1000;
    this.families = new Map();
    for (const [, name, labelText = "", value] of text.matchAll(/^tenure_(\w+)(?:\{(.*)\})? (\S+)$/gm)) {
      const pairs = [...labelText.matchAll(/(\w+)="((?:[^"\\]|\\.)*)"/g)];
      const labels = Object.fromEntries(pairs.map(([, key, text]) => [key, text.replace(/\\(.)/g, "$1")]));
      if (!this.families.has(name)) this.families.set(name, []);
      this.families.get(name).push({ labels, value: Number(value) });
    }
  }

  series(name, wanted = {}) {
    const matches = ({ labels }) => Object.entries(wanted).every(([key, value]) => labels[key] === value);
    return (this.families.get(name) ?? []).filter(matches);
  }

  sum(name, wanted) {
    return this.series(name, wanted).reduce((sum, { value }) => sum + value, 0);
  }
}

class Interval {
  constructor(from, to) {
    this.from = from;
    this.to = to;
  }

  rate(name, wanted) {
    return (this.to.sum(name, wanted) - this.from.sum(name, wanted)) / (this.to.time - this.from.time);
  }

  // Interpolates within a bucket, as Prometheus does. NaN when nothing was observed.
  quantile(name, wanted, share) {
    const rank = share * this.rate(`${name}_count`, wanted);
    let [floor, below] = [0, 0];
    for (const { labels } of rank > 0 ? this.to.series(`${name}_bucket`, wanted) : []) {
      if (labels.le === "+Inf") return floor;
      const [bound, count] = [Number(labels.le), this.rate(`${name}_bucket`, labels)];
      if (count >= rank) return floor + ((bound - floor) * (rank - below)) / (count - below);
      [floor, below] = [bound, count];
    }
    return NaN;
  }
}

