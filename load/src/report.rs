//! An experiment's figures, as a Markdown table and as a bar chart.

const LABEL_WIDTH: f64 = 230.0;
const BAR_WIDTH: f64 = 400.0;
const LINE_HEIGHT: usize = 24;

/// A heading, and the decimals that its figures are shown with.
pub type Column = (&'static str, usize);

/// Which way the first column is better. The last row of each case is compared with the best
/// of those above it.
#[derive(Clone, Copy)]
pub enum Better {
    Higher,
    Lower,
    /// The rows are not compared.
    Neither,
}

pub struct Table {
    title: String,
    better: Better,
    /// The chart shows the first.
    columns: Vec<Column>,
    cases: Vec<Case>,
    notes: Vec<String>,
}

struct Case {
    name: String,
    rows: Vec<Row>,
}

struct Row {
    proxy: String,
    /// The figures of each round, by column.
    rounds: Vec<Vec<f64>>,
}

impl Row {
    fn median(&self, column: usize) -> f64 {
        quartiles(self.rounds.iter().map(|figures| figures[column]))[1]
    }
}

impl Table {
    pub fn new(title: impl Into<String>, better: Better, columns: &[Column]) -> Self {
        let (title, columns) = (title.into(), columns.to_vec());
        Self { title, better, columns, cases: Vec::new(), notes: Vec::new() }
    }

    /// Adds a round to the proxy's row, which shows the medians of its rounds.
    pub fn add(&mut self, case: &str, proxy: &str, figures: &[f64]) {
        let new_case = || Case { name: case.to_owned(), rows: Vec::new() };
        let rows = &mut find_or_add(&mut self.cases, |known| known.name == case, new_case).rows;
        let new_row = || {
            eprintln!("{case}: {proxy}");
            Row { proxy: proxy.to_owned(), rounds: Vec::new() }
        };
        find_or_add(rows, |known| known.proxy == proxy, new_row).rounds.push(figures.to_vec());
    }

    pub fn note(&mut self, text: String) {
        self.notes.push(text);
    }

    pub fn markdown(&self) -> String {
        let compared = !matches!(self.better, Better::Neither);
        let mut headings: Vec<_> = self.columns.iter().map(|column| column.0).collect();
        headings.extend(compared.then_some("Lead over the best other"));
        let rule = " ---: |".repeat(headings.len());
        let headings = headings.join(" | ");
        let mut text =
            format!("## {}\n\n| Case | Proxy | {headings} |\n| --- | --- |{rule}\n", self.title);
        for case in &self.cases {
            for (position, row) in case.rows.iter().enumerate() {
                let (proxy, columns) = (&row.proxy, self.columns.iter().enumerate());
                let mut cells: Vec<_> =
                    columns.map(|(number, column)| figure(row.median(number), column.1)).collect();
                let last = position + 1 == case.rows.len();
                let lead = case.lead(self.better).filter(|_| last);
                cells.extend(compared.then(|| lead.unwrap_or_default()));
                text += &format!("| {} | {proxy} | {} |\n", case.name, cells.join(" | "));
            }
        }
        self.notes.iter().fold(text, |text, note| format!("{text}\n{note}\n"))
    }

    /// Each case has its own scale. Every word in it is ours, so nothing needs escaping.
    pub fn svg(&self) -> String {
        let (heading, decimals) = self.columns[0];
        let direction = match self.better {
            Better::Higher => ", higher is better",
            Better::Lower => ", lower is better",
            Better::Neither => "",
        };
        let mut y = 2 * LINE_HEIGHT;
        let mut shapes = format!(
            "<text x='12' y='{LINE_HEIGHT}' font-size='16' font-weight='bold'>{}</text>\n\
             <text x='12' y='{y}' fill='#555'>{heading}{direction}</text>\n",
            self.title
        );
        for case in &self.cases {
            y += LINE_HEIGHT * 3 / 2;
            shapes += &format!("<text x='12' y='{y}' font-weight='bold'>{}</text>\n", case.name);
            let largest =
                case.rows.iter().map(|row| row.median(0)).fold(f64::MIN_POSITIVE, f64::max);
            for row in &case.rows {
                let (proxy, median) = (&row.proxy, row.median(0));
                y += LINE_HEIGHT;
                let width = (median / largest * BAR_WIDTH).max(0.0);
                let colour = if proxy.starts_with("tenure") { "#1f6feb" } else { "#9aa4af" };
                let (top, end, value) =
                    (y - 13, LABEL_WIDTH + width + 6.0, figure(median, decimals));
                shapes += &format!(
                    "<text x='24' y='{y}'>{proxy}</text>\
                     <rect x='{LABEL_WIDTH}' y='{top}' width='{width:.1}' height='17' fill='{colour}'/>\
                     <text x='{end:.1}' y='{y}'>{value}</text>\n"
                );
            }
        }
        let (width, height) = (LABEL_WIDTH + BAR_WIDTH + 90.0, y + LINE_HEIGHT);
        format!(
            "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' \
             font-family='sans-serif' font-size='13'>\n\
             <rect width='100%' height='100%' fill='white'/>\n{shapes}</svg>\n"
        )
    }
}

impl Case {
    /// The last row against the best other row, round by round: the median ratio, which is above one
    /// when the last row is the best, and the range of the middle half.
    fn lead(&self, better: Better) -> Option<String> {
        let (last, others) = self.rows.split_last()?;
        let against = |other: &Row| {
            quartiles(last.rounds.iter().zip(&other.rounds).map(|(ours, theirs)| match better {
                Better::Higher => ours[0] / theirs[0],
                Better::Lower => theirs[0] / ours[0],
                Better::Neither => f64::NAN,
            }))
        };
        let leads = others.iter().map(against).filter(|lead| lead[1].is_finite());
        let [low, median, high] = leads.min_by(|a, b| a[1].total_cmp(&b[1]))?;
        let range = if low < high { format!(" ({low:.2} to {high:.2})") } else { String::new() };
        Some(format!("{median:.2}x{range}"))
    }
}

/// The three quartiles of the values that are finite.
fn quartiles(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<_> = values.filter(|value| value.is_finite()).collect();
    values.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarters| values.get(values.len() * quarters / 4).copied().unwrap_or(f64::NAN))
}

fn find_or_add<T>(
    items: &mut Vec<T>,
    wanted: impl Fn(&T) -> bool,
    new: impl FnOnce() -> T,
) -> &mut T {
    match items.iter().position(wanted) {
        Some(position) => &mut items[position],
        None => items.push_mut(new()),
    }
}

/// Formats a number with thousands separators, or as a dash if it could not be measured.
pub fn figure(value: f64, decimals: usize) -> String {
    if !value.is_finite() {
        return "-".into();
    }
    let mut text = format!("{value:.decimals$}");
    let mut at = text.find('.').unwrap_or(text.len());
    while at > 3 + usize::from(text.starts_with('-')) {
        at -= 3;
        text.insert(at, ',');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_row_of_a_case_is_compared_with_the_best_above_it() {
        let mut table = Table::new("Tail", Better::Lower, &[("p99", 1), ("p99.99", 0)]);
        table.add("hits", "slow", &[1_234_567.0, f64::NAN]);
        table.add("hits", "quick", &[6.0, -100.0]);
        table.add("hits", "tenure", &[4.0, 1000.0]);
        let rows = "| hits | slow | 1,234,567.0 | - |  |\n| hits | quick | 6.0 | -100 |  |\n\
                    | hits | tenure | 4.0 | 1,000 | 1.50x |\n";
        assert!(table.markdown().ends_with(rows), "{}", table.markdown());
        assert_eq!(table.svg().matches("height='17'").count(), 3);
    }

    #[test]
    fn proxies_are_compared_within_each_round() {
        let mut table = Table::new("Hits", Better::Higher, &[("rate", 0)]);
        for (theirs, ours) in [(10.0, 20.0), (40.0, 60.0), (30.0, 3.0), (5.0, 15.0), (20.0, 400.0)]
        {
            table.add("hits", "other", &[theirs]);
            table.add("hits", "tenure", &[ours]);
        }
        let rows = "| hits | other | 20 |  |\n| hits | tenure | 20 | 2.00x (1.50 to 3.00) |\n";
        assert!(table.markdown().ends_with(rows), "{}", table.markdown());
    }
}
