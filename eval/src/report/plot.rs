//! The two kinds of plot that the experiments need.

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

const WIDTH: u32 = 820;
const INK: RGBColor = RGBColor(0x24, 0x29, 0x2f);
const OURS: RGBColor = RGBColor(0x09, 0x69, 0xda);
const THEIRS: RGBColor = RGBColor(0x8c, 0x95, 0x9f);

pub struct Bar {
    pub name: String,
    pub length: f64,
    /// Stands at the bar's end, in place of an axis.
    pub label: String,
    pub is_ours: bool,
}

fn text(size: u32, anchor: HPos) -> TextStyle<'static> {
    ("sans-serif", size).into_font().color(&INK).pos(Pos::new(anchor, VPos::Center))
}

/// On a linear scale from zero.
pub fn bars(title: &str, bars: &[Bar]) -> anyhow::Result<String> {
    const ROW: i32 = 32;
    const LEFT: i32 = 250;
    const LONGEST: f64 = 350.0;
    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, (WIDTH, (bars.len() as u32 + 2) * ROW as u32)).into_drawing_area();
    area.fill(&WHITE)?;
    area.draw(&Text::new(title, (WIDTH as i32 / 2, ROW * 2 / 3), text(20, HPos::Center)))?;
    let scale = LONGEST / bars.iter().map(|bar| bar.length).fold(f64::MIN_POSITIVE, f64::max);
    for (bar, y) in bars.iter().zip((ROW * 7 / 4..).step_by(ROW as usize)) {
        let (end, colour) = (LEFT + (bar.length * scale).ceil() as i32, if bar.is_ours { OURS } else { THEIRS });
        area.draw(&Text::new(&*bar.name, (LEFT - 10, y), text(17, HPos::Right)))?;
        area.draw(&Rectangle::new([(LEFT, y - 10), (end.max(LEFT + 1), y + 10)], colour.filled()))?;
        area.draw(&Text::new(&*bar.label, (end + 8, y), text(17, HPos::Left)))?;
    }
    area.present()?;
    drop(area);
    Ok(svg)
}

/// Both axes start at zero.
pub fn line(title: &str, [x_name, y_name]: [&str; 2], points: &[(f64, f64)]) -> anyhow::Result<String> {
    let (right, top) =
        points.iter().fold((f64::EPSILON, f64::EPSILON), |(right, top), &(x, y)| (x.max(right), y.max(top)));
    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, (WIDTH, 320)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .caption(title, ("sans-serif", 20))
        .margin(14)
        .x_label_area_size(44)
        .y_label_area_size(56)
        .build_cartesian_2d(0.0..right, 0.0..top * 1.15)?;
    let whole = |value: &f64| format!("{value:.0}");
    let mut mesh = chart.configure_mesh();
    mesh.x_desc(x_name).y_desc(y_name).label_style(("sans-serif", 16)).max_light_lines(0).y_labels(6);
    mesh.x_label_formatter(&whole).y_label_formatter(&whole).draw()?;
    chart.draw_series(LineSeries::new(points.iter().copied(), OURS.stroke_width(2)))?;
    area.present()?;
    drop((chart, area));
    Ok(svg)
}
