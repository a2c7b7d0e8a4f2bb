//! Hit ratio against capacity as an SVG picture, one curve for each policy.

use super::capacity::Capacity;
use super::report::SimulationResult;

const WIDTH: f64 = 760.0;
const HEIGHT: f64 = 420.0;
/// The edges of the plot. The legend is to its right.
const LEFT: f64 = 64.0;
const RIGHT: f64 = 600.0;
const TOP: f64 = 44.0;
const BOTTOM: f64 = 364.0;
const LEGEND_ROW: f64 = 22.0;
/// The room that a capacity's label needs.
const LABEL_WIDTH: f64 = 58.0;

/// Okabe and Ito's palette, which colour-blind readers can tell apart. Later curves are dashed.
const COLOURS: [&str; 7] =
    ["#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"];

/// Capacity runs along a logarithmic axis, and the ratio between the nearest tens of percent.
struct Axes {
    capacities: Vec<Capacity>,
    lowest: u32,
    highest: u32,
}

impl Axes {
    fn around(results: &[SimulationResult]) -> Axes {
        let mut capacities: Vec<Capacity> = results.iter().map(|result| result.capacity).collect();
        capacities.sort_by_key(|capacity| capacity.amount());
        capacities.dedup();
        let tens = results.iter().map(|result| ((result.hit_ratio * 10.0) as u32).min(9) * 10);
        Axes {
            capacities,
            lowest: tens.clone().min().unwrap_or(0),
            highest: tens.max().unwrap_or(0) + 10,
        }
    }

    fn x(&self, capacity: Capacity) -> f64 {
        let log = |capacity: &Capacity| (capacity.amount() as f64).ln();
        let (low, high) =
            (self.capacities.first().map_or(0.0, log), self.capacities.last().map_or(0.0, log));
        LEFT + (RIGHT - LEFT) * if high > low { (log(&capacity) - low) / (high - low) } else { 0.5 }
    }

    fn y(&self, percent: f64) -> f64 {
        BOTTOM
            - (BOTTOM - TOP) * (percent - f64::from(self.lowest))
                / f64::from(self.highest - self.lowest)
    }

    fn draw(&self, svg: &mut Vec<String>) {
        for percent in (self.lowest..=self.highest).step_by(if self.highest - self.lowest > 30 {
            10
        } else {
            5
        }) {
            let y = self.y(percent.into());
            svg.push(format!(r##"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="#ddd"/>"##));
            svg.push(text(LEFT - 8.0, y + 4.0, "end", &format!("{percent} %")));
        }
        let mut labelled = f64::NEG_INFINITY;
        for &capacity in &self.capacities {
            let x = self.x(capacity);
            svg.push(format!(r##"<path d="M{x:.1} {TOP}V{BOTTOM}" stroke="#eee"/>"##));
            if x - labelled >= LABEL_WIDTH {
                svg.push(text(x, BOTTOM + 20.0, "middle", &capacity.to_string()));
                labelled = x;
            }
        }
        let unit = if self.capacities.iter().any(|capacity| capacity.is_bytes()) {
            ""
        } else {
            " in entries"
        };
        svg.push(text((LEFT + RIGHT) / 2.0, BOTTOM + 44.0, "middle", &format!("Capacity{unit}")));
    }
}

/// `subject` names the traffic, for the title.
pub fn chart(results: &[SimulationResult], subject: &str) -> String {
    let mut svg = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" width="{WIDTH}" font-family="sans-serif" font-size="13">"#
        ),
        format!(r#"<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>"#),
        text(LEFT, TOP - 18.0, "start", &format!("Hit ratio on {subject}")),
    ];
    let axes = Axes::around(results);
    axes.draw(&mut svg);

    let mut policies: Vec<&str> = Vec::new();
    for result in results {
        if !policies.contains(&result.policy.as_str()) {
            policies.push(&result.policy);
        }
    }
    // Backwards, so that the first policy's curve lies on top.
    for (rank, policy) in policies.into_iter().enumerate().rev() {
        let colour = COLOURS[rank % COLOURS.len()];
        let dashes = if rank < COLOURS.len() { "" } else { r#" stroke-dasharray="6 4""# };
        let mut curve: Vec<&SimulationResult> =
            results.iter().filter(|result| result.policy == policy).collect();
        curve.sort_by_key(|result| result.capacity.amount());
        let points =
            curve.iter().map(|result| (axes.x(result.capacity), axes.y(100.0 * result.hit_ratio)));
        let line: Vec<String> = points.clone().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
        let legend = TOP + LEGEND_ROW * (rank as f64 + 0.5);

        svg.push(format!(r#"<g stroke="{colour}" fill="{colour}" stroke-width="2">"#));
        svg.push(format!(r#"<polyline points="{}" fill="none"{dashes}/>"#, line.join(" ")));
        svg.extend(points.map(|(x, y)| format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="1.5"/>"#)));
        svg.push(format!(r#"<path d="M{} {legend}h26"{dashes}/></g>"#, RIGHT + 20.0));
        svg.push(text(RIGHT + 54.0, legend + 4.0, "start", policy));
    }
    svg.join("\n") + "\n</svg>\n"
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    let words = words
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace(char::is_control, " ");
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{words}</text>"#)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::{SimulatedPolicy, Totals};

    fn result(entries: u64, hits: u64) -> SimulationResult {
        let tally = |requests| Totals { requests, bytes: 0 };
        SimulationResult::new(
            SimulatedPolicy::Lru,
            Capacity::Entries(entries),
            tally(100),
            tally(hits),
        )
    }

    #[test]
    fn a_curve_runs_through_its_ratios_in_order_of_capacity() {
        let svg = chart(&[result(1000, 100), result(10, 0), result(100, 75)], "a<b&c");
        assert!(svg.contains(r#"points="64.0,364.0 332.0,124.0 600.0,44.0""#), "{svg}");
        assert!(svg.contains(">Hit ratio on a&lt;b&amp;c<") && svg.contains(">lru<"));
    }

    #[test]
    fn a_single_point_lies_in_the_middle() {
        assert!(chart(&[result(10, 55)], "one").contains(r#"points="332.0,204.0""#));
    }
}
