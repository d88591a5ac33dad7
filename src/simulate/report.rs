//! Results for people: tables for a terminal, or one HTML page with plots and no outside assets.

use plotters::prelude::*;

const INK: RGBColor = RGBColor(31, 95, 168);
const STYLE: &str = "body{font:16px/1.5 system-ui,sans-serif;max-width:64rem;margin:2rem auto;padding:0 1rem;color:#1c2430}\
div{overflow-x:auto}table{border-collapse:collapse;margin:1rem 0;font-variant-numeric:tabular-nums}\
th,td{padding:.2rem .8rem;text-align:right;border-bottom:1px solid #d5dae1}:is(th,td):first-child{text-align:left;padding-left:0}\
figure{display:inline-block;margin:1rem 0;max-width:100%}figcaption{font-weight:600}svg{max-width:100%;height:auto}";

pub struct Report {
    summary: String,
    /// Each is a list of rows, of which the first has the headings.
    tables: Vec<Vec<Vec<String>>>,
    pub(super) charts: Vec<(&'static str, Chart)>,
}

pub enum Chart {
    /// Over simulated seconds.
    Line(Vec<(f64, f64)>),
    Bars(Vec<(&'static str, f64)>),
}

impl Report {
    pub(super) fn new(summary: String) -> Report {
        Report { summary, tables: Vec::new(), charts: Vec::new() }
    }

    pub(super) fn table<const N: usize>(
        &mut self,
        headings: [&str; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) {
        self.tables
            .push([headings.map(String::from)].into_iter().chain(rows).map(Vec::from).collect());
    }

    pub fn text(&self) -> String {
        let mut text = self.summary.clone();
        for rows in &self.tables {
            let width = |column: usize| {
                rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
            };
            text.push('\n');
            for row in rows {
                text += &format!("\n{:1$}", row[0], width(0));
                text.extend(
                    (1..row.len()).map(|column| format!("  {:>1$}", row[column], width(column))),
                );
            }
        }
        text
    }

    pub fn html(&self, title: &str) -> String {
        let (title, summary) = (escape(title), escape(&self.summary));
        let mut page = format!(
            "<!doctype html>\n<html lang=en><meta charset=utf-8><meta name=viewport content=\"width=device-width\">\
            <title>{title}</title><style>{STYLE}</style>\n<h1>{title}</h1><p>{summary}</p>\n"
        );
        for rows in &self.tables {
            page += "<div><table>";
            for (row, tag) in rows.iter().zip(["th"].into_iter().chain(std::iter::repeat("td"))) {
                page += "<tr>";
                page.extend(row.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell))));
            }
            page += "</table></div>\n";
        }
        for (title, chart) in &self.charts {
            let picture =
                chart.svg().unwrap_or_else(|error| escape(&format!("cannot plot this: {error}")));
            page += &format!("<figure><figcaption>{title}</figcaption>{picture}</figure>\n");
        }
        page + "</html>\n"
    }
}

impl Chart {
    fn svg(&self) -> Result<String, Box<dyn std::error::Error>> {
        let mut svg = String::new();
        let area = SVGBackend::with_string(&mut svg, (500, 280)).into_drawing_area();
        let mut builder = ChartBuilder::on(&area);
        builder.margin(10).margin_right(30).x_label_area_size(40);
        let top = |values: &mut dyn Iterator<Item = f64>| {
            values.filter(|value| value.is_finite()).fold(0.001, f64::max)
        };
        let (font, label) = (("sans-serif", 15), |value: &f64| number(*value));
        match self {
            Chart::Line(points) => {
                let (end, high) =
                    (top(&mut points.iter().map(|p| p.0)), top(&mut points.iter().map(|p| p.1)));
                let mut chart =
                    builder.y_label_area_size(60).build_cartesian_2d(0.0..end, 0.0..high * 1.05)?;
                let mut mesh = chart.configure_mesh();
                mesh.max_light_lines(0).x_labels(6).y_labels(6).label_style(font).x_desc("seconds");
                mesh.x_label_formatter(&label).y_label_formatter(&label).draw()?;
                chart.draw_series(LineSeries::new(points.iter().copied(), INK.stroke_width(2)))?;
            }
            Chart::Bars(bars) => {
                let (high, rows) = (top(&mut bars.iter().map(|bar| bar.1)), bars.len() as f64);
                let mut chart = builder
                    .y_label_area_size(130)
                    .build_cartesian_2d(0.0..high, -0.5..rows - 0.5)?;
                let name =
                    |row: &f64| bars.get(row.round() as usize).map_or("", |bar| bar.0).to_owned();
                let mut mesh = chart.configure_mesh();
                mesh.disable_y_mesh()
                    .max_light_lines(0)
                    .x_labels(4)
                    .y_labels(bars.len() + 1)
                    .label_style(font);
                mesh.x_label_formatter(&label).y_label_formatter(&name).draw()?;
                chart.draw_series((0..).map(f64::from).zip(bars).map(|(row, (_, value))| {
                    Rectangle::new([(0.0, row - 0.35), (value.min(high), row + 0.35)], INK.filled())
                }))?;
            }
        }
        area.present()?;
        drop(area);
        Ok(svg)
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// Whole and in groups from 100 up; otherwise to three digits.
pub(super) fn number(value: f64) -> String {
    if value.abs() < 100.0 && value.fract() != 0.0 {
        let text = format!("{value:.0$}", (2.0 - value.abs().log10().floor()).min(6.0) as usize);
        return text.trim_end_matches('0').trim_end_matches('.').to_owned();
    }
    let digits = format!("{value:.0}").into_bytes();
    digits.rchunks(3).rev().map(String::from_utf8_lossy).collect::<Vec<_>>().join(",")
}

pub(super) fn percent(share: f64) -> String {
    format!("{}%", number(share * 100.0))
}
